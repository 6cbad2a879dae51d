# A glacier that thins between three stereo grids. Each is a little out of place, and the last misses a strip of the ice.
grid: {columns: 300, rows: 220, cell: 20}
terrain: {base: 2200, relief: 900, hill_size: 1100, roughness: 2}
old_model: {sigma: 4, correlation_length: 60}
visits:
  - name: "2000"
    drones: [{spacing: 20, noise: 3, offset: 2}]
  - name: "2010"
    changes: [{kind: bowl, centre: [3000, 2200], radius: 1300, depth: 20}]
    drones: [{spacing: 20, noise: 2, offset: -5, tilt: [0.001, 0], shift: [14, -9]}]
  - name: "2020"
    changes: [{kind: bowl, centre: [3000, 2200], radius: 1300, depth: 35}]
    drones:
      - spacing: 20
        noise: 1
        offset: 3
        shift: [-8, 12]
        outline: [[0, 0], [6000, 0], [6000, 4400], [3300, 4400], [3300, 2500], [3000, 2500], [3000, 4400], [0, 4400]]
zones:
  - {name: glacier, centre: [3000, 2200], radius: 1300}
