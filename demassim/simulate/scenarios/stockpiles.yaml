# A yard that a drone flew in May and in June. Each flight has a dome and a level of its own.
# In between, sand was delivered and gravel was sold.
grid: {columns: 320, rows: 240, cell: 0.5}
terrain: {relief: 1.5, hill_size: 80, roughness: 0.03}
old_model: {sigma: 0.03, correlation_length: 5}
visits:
  - name: may
    changes:
      - {kind: heap, centre: [40, 72], radius: 12, height: 5}
      - {kind: heap, centre: [85, 42], radius: 15, height: 7}
      - {kind: heap, centre: [122, 80], radius: 10, height: 4}
    drones: [{offset: 0.1, dome: 0.2}]
  - name: june
    changes:
      - {kind: heap, centre: [40, 72], radius: 15, height: 2}
      - {kind: pit, centre: [85, 42], radius: 15, side: 15, depth: 3}
    drones: [{offset: -0.15, dome: -0.25, tilt: [0.001, 0]}]
zones:
  - {name: sand, centre: [40, 72], radius: 17}
  - {name: gravel, centre: [85, 42], radius: 17}
  - {name: topsoil, centre: [122, 80], radius: 12}
control: {spacing: 50, jitter: 0.1}
