# A global model of a mountain range, shifted and biased, and four pairs of altimetry tracks across it.
grid: {columns: 240, rows: 200, cell: 30}
terrain: {base: 400, relief: 600, hill_size: 500, roughness: 1}
old_model:
  {sigma: 2, correlation_length: 40, bias: 4, shift: [18, -12], per_height: 0.01, per_slope: 6, warp: 1, warp_length: 1200}
tracks:
  - {start: [700, 0], end: [1300, 6000]}
  - {start: [2400, 0], end: [3000, 6000]}
  - {start: [4100, 0], end: [4700, 6000]}
  - {start: [5800, 0], end: [6400, 6000]}
