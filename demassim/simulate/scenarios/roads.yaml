# Graded roads through rough hills, with a bridge over a ravine. The model of 30 m cells does not show the roads.
grid: {columns: 480, rows: 300, cell: 5}
terrain: {base: 200, relief: 70, hill_size: 300, roughness: 1.5}
old_model: {sigma: 2, correlation_length: 30, coarse_cells: 6}
features:
  - {kind: road, start: [1500, 700], end: [1900, 1400], width: 12, smoothing: 120, side: 10}
  - {kind: road, start: [100, 700], end: [2300, 700], width: 12, smoothing: 120, side: 10}
  - {kind: embankment, start: [880, 0], end: [920, 1500], width: 20, height: -20, side: 60}
ways:
  - {name: West Road, start: [100, 700], end: [810, 700]}
  - {name: Viaduct, start: [810, 700], end: [990, 700], bridge: true}
  - {name: Middle Road, start: [990, 700], end: [1500, 700]}
  - {name: East Road, start: [1500, 700], end: [2300, 700]}
  - {name: Hill Road, start: [1500, 700], end: [1900, 1400], highway: tertiary}
