model: tiles
output: results/current.vrt
defaults: {no_report: true, workers: 1}
terrain: slope
surveys:
  - {files: 1.csv, date: 2026-01-01}
  - {files: 2.csv, date: 2026-02-01}
