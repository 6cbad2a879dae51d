model: old.tif
output: results/current.tif
defaults: {no_report: true, cmax: 1, res: null}
surveys:
  - {files: 1.csv, date: 2026-01-01}
  - {files: 2.csv, date: 2026-04-11, seam: blend-new, drift: auto, co: {}}
terrain: {attribute: hillshade, azimuth: 315}
compress: {precision: null}
