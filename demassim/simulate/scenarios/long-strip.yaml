# One 8 km strip that drifts by over a metre, across real change that draping must keep.
grid: {columns: 5000, rows: 100, cell: 1.6}
terrain: {base: 10, relief: 30, hill_size: 180, roughness: 0.15, ditches_per_km2: 8, banks_per_km2: 8}
old_model: {sigma: 0.2, correlation_length: 8}
changes:
  - {kind: embankment, start: [2700, 80], end: [3300, 80], width: 20, height: 2, side: 6}
  - {kind: pit, centre: [5600, 80], radius: 35, depth: 3, side: 8}
strips:
  - start: [0, 80]
    end: [8000, 80]
    width: 100
    density: 2
    noise: 0.08
    drift: {ramp: 0.6, wave: 0.15, wavelength: 3000, walk: 0.01}
