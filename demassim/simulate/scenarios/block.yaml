# Six million ground points in four overlapping strips, which cover the whole model.
grid: {columns: 1000, rows: 1000, cell: 1}
terrain: {base: 10, relief: 35, hill_size: 150, roughness: 0.15, ditches_per_km2: 12, banks_per_km2: 12}
old_model: {sigma: 0.15, correlation_length: 8}
changes:
  - {kind: road, start: [0, 420], end: [1000, 560], width: 9, smoothing: 30, side: 4}
  - {kind: embankment, start: [150, 760], end: [500, 820], width: 8, height: 2.5, side: 5}
  - {kind: pit, centre: [720, 230], radius: 45, depth: 5, side: 12}
  - {kind: heap, centre: [820, 260], radius: 18, height: 5}
strips:
  - {start: [0, 150], end: [1000, 150], width: 300, density: 5, offset: 0.1, drift: {ramp: 0.1}}
  - {start: [1000, 383], end: [0, 383], width: 300, density: 5, offset: -0.08, drift: {ramp: 0.12}}
  - {start: [0, 617], end: [1000, 617], width: 300, density: 5, offset: 0.05, drift: {ramp: -0.15}}
  - {start: [1000, 850], end: [0, 850], width: 300, density: 5, offset: -0.12, drift: {wave: 0.05}}
