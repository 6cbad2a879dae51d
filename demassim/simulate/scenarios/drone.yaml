# New stockpiles on a lidar model, seen by two domed drone flights that overlap by 40 m and disagree in level.
grid: {columns: 300, rows: 200, cell: 1}
terrain: {relief: 10, hill_size: 60, roughness: 0.1}
old_model: {sigma: 0.05, correlation_length: 5}
changes:
  - {kind: heap, centre: [70, 80], radius: 15, height: 6}
  - {kind: heap, centre: [150, 130], radius: 12, height: 4}
  - {kind: heap, centre: [230, 70], radius: 20, height: 5}
drones:
  - {form: grid, outline: [[0, 0], [170, 0], [170, 200], [0, 200]], offset: 0.1, dome: 0.5, tilt: [0.001, -0.0005]}
  - {form: cloud, outline: [[130, 0], [300, 0], [300, 200], [130, 200]], offset: -0.4, dome: 0.3}
control: {spacing: 75, jitter: 0.1}
