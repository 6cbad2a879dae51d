# A lidar delivery to check. Its northern strip lies 0.15 m too high, and a wood hides some of the ground.
grid: {columns: 300, rows: 200, cell: 1}
terrain: {relief: 10, hill_size: 70}
strips:
  - {start: [0, 60], end: [300, 60], width: 120, density: 2, noise: 0.04}
  - {start: [300, 140], end: [0, 140], width: 120, density: 2, noise: 0.04, offset: 0.15}
vegetation:
  - {centre: [80, 70], radius: 50, height: 18, penetration: 0.15}
checkpoints: {spacing: 33.4}
