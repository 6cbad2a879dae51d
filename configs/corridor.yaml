# The smallest useful job: one flight along a new road. To try it on simulated data:
#   demassim synth corridor -o configs/corridor
#   demassim batch configs/corridor.yaml
# Paths are relative to this file.
model: corridor/old.tif
output: results/corridor.tif   # for a large model, a .vrt file: only the changed tiles are then stored
surveys:
  - files: corridor/lidar.laz
    date: 2026-04-11
    noise: 0.22          # any option of `demassim update`; this one is otherwise estimated
compress: true           # results/corridor.dmz
