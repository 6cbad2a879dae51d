# Several years of surveys, kept as two models. Add each new survey to the list, and run the job again.
model: old.tif
model_date: 2022-06-01   # an older survey may sharpen the model, but cannot undo what it shows
output: results/current.tif

defaults:                # options of `demassim update`, for every survey
  max_gap: 20

surveys:                 # in any order: they apply by date
  - {files: "autumn/*.laz", date: 2026-10-02, name: autumn flight}
  - {files: spring.laz, date: 11 April 2026}
  - {files: archive.laz, date: 2019-05-20}
  - files: pegs.csv      # a few points by GNSS, too few to show drift
    date: 2026-06-30
    noise: 0.03
    drift: off

conservative:            # only surveys that pass the acceptance check, up to a release date
  output: results/release_2026.tif
  release_date: 2026-07-01
