# Knudsen (2011), section 3: one strip along a new road, on gently undulating glacial land.
# The cell centres run from 694000 to 695000 east and from 6218000 to 6219000 north, as in the paper,
# so every position here is 0.8 m more than the paper's.
grid: {columns: 626, rows: 626, cell: 1.6, crs: "EPSG:25832", origin: [693999.2, 6217999.2]}
terrain: {base: 10.4, relief: 24.9, hill_size: 150, roughness: 0.15, ditches_per_km2: 8, banks_per_km2: 8}
old_model: {sigma: 0.15, correlation_length: 8}
changes:
  # Rows 523 to 527, counted from 1 in the north, smoothed over 50 cells.
  - {kind: road, start: [0, 162.4], end: [1001.6, 162.4], width: 8, smoothing: 16}
strips:
  # 200,000 points with a noise variance of 0.05 m².
  - {start: [0.8, 160.8], end: [1000.8, 160.8], width: 100, density: 2, noise: 0.2236068}
