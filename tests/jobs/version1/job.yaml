model: old.tif
model_date: 2020-01-01
output: results/current.tif
defaults: {no_report: true, max_gap: 20, classes: [2]}
surveys:
  - {files: 2.csv, date: 2026-04-11, noise: 0.05}
  - {files: 1.csv, date: 20190203, name: first}
terrain: slope
compress: true
