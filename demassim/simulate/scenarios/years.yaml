# A quarry that grows for three years, with a spoil heap from the second. Each year's lidar has its own offset.
grid: {columns: 240, rows: 160, cell: 1}
terrain: {base: 30, relief: 10, hill_size: 60}
old_model: {sigma: 0.1, correlation_length: 5}
visits:
  - name: "2023"
    changes: [{kind: pit, centre: [65, 90], radius: 20, depth: 3}]
    strips: [&strip {start: [0, 80], end: [240, 80], width: 160, density: 1.5, offset: 0.08, start_time: 368000000}]
  - name: "2024"
    changes:
      - {kind: pit, centre: [90, 85], radius: 22, depth: 3}
      - {kind: heap, centre: [185, 60], radius: 16, height: 4}
    strips: [{<<: *strip, offset: -0.1, start_time: 399600000}]
  - name: "2025"
    changes:
      - {kind: pit, centre: [80, 88], radius: 30, depth: 2}
      - {kind: heap, centre: [190, 65], radius: 20, height: 3}
    strips: [{<<: *strip, offset: 0.05, start_time: 431100000}]
zones:
  - {name: quarry, centre: [80, 88], radius: 40}
  - {name: spoil, centre: [188, 63], radius: 26}
