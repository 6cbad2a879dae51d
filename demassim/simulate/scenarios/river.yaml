# A lidar model that shows a winding river as level water, and cross-sections of its depth every 25 m.
grid: {columns: 320, rows: 140, cell: 1}
terrain: {base: 42.5, relief: 4, hill_size: 60}
old_model: {sigma: 0.05, correlation_length: 5}
river: {start: [0, 70], end: [320, 70], level: 41.35, width: 24, depth: 3, swing: 30, wavelength: 210}
