# Hilly farmland with a new road, an embankment, a pit and its spoil heap.
# Three drifting strips cover the middle of it.
seed: 2
grid: {columns: 500, rows: 400, cell: 1}
terrain: {base: 20, relief: 24, hill_size: 100, roughness: 0.1, ditches_per_km2: 20, banks_per_km2: 25}
lakes:
  - {centre: [405, 105], radius: 27}
old_model: {sigma: 0.15, correlation_length: 5}
changes:
  - {kind: road, start: [-10, 150], end: [510, 215], width: 9, smoothing: 30, side: 4}
  - {kind: embankment, start: [60, 245], end: [230, 285], width: 5, height: 2.5, side: 5}
  - {kind: pit, centre: [330, 262], stretch_to: [355, 270], radius: 22, depth: 4, side: 8}
  - {kind: heap, centre: [410, 275], radius: 14, height: 4}
strips:
  - start: [0, 110]
    end: [500, 110]
    width: 110
    density: 3
    offset: 0.12
    drift: {ramp: 0.25}
  - start: [500, 195]
    end: [0, 195]
    width: 110
    density: 3
    offset: -0.15
    drift: {ramp: 0.15, wave: 0.08, wavelength: 900}
  - start: [0, 280]
    end: [500, 280]
    width: 110
    density: 3
    offset: 0.2
    drift: {ramp: -0.3}
vegetation:
  - {centre: [130, 95], radius: 42, height: 18, penetration: 0.25}
  - {centre: [270, 315], radius: 24, height: 3, penetration: 0.5}
