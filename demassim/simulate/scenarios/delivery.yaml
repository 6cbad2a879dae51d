# A model in twelve tiles, and two drifting lidar strips over a building site in its south-west corner.
grid: {columns: 600, rows: 450, cell: 1}
terrain: {base: 20, relief: 20, hill_size: 90, ditches_per_km2: 20, banks_per_km2: 20}
old_model: {sigma: 0.15, correlation_length: 5, tile_cells: 150}
changes:
  - {kind: embankment, start: [70, 80], end: [230, 110], width: 6, height: 2.5, side: 5}
  - {kind: pit, centre: [310, 165], radius: 24, depth: 3, side: 8}
strips:
  - {start: [20, 85], end: [400, 85], width: 100, density: 2, offset: 0.12, drift: {ramp: 0.1}}
  - {start: [400, 160], end: [20, 160], width: 100, density: 2, offset: 0.06, drift: {ramp: 0.12}}
