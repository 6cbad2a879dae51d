# A lidar model, and two surveys on foot: a wide one over a subsidence bowl, and a close one of a heap to its toe.
grid: {columns: 300, rows: 200, cell: 1}
terrain: {relief: 10, hill_size: 60, roughness: 0.2}
old_model: {sigma: 0.04, correlation_length: 5}
changes:
  - {kind: bowl, centre: [110, 100], radius: 70, depth: 0.4}
  - {kind: heap, centre: [255, 100], radius: 15, height: 6}
gnss:
  - {spacing: 8, outline: [[10, 10], [210, 10], [210, 190], [10, 190]]}
  - spacing: 2
    edge: true
    outline: [[271, 100], [266, 111], [255, 116], [244, 111], [239, 100], [244, 89], [255, 84], [266, 89]]
