# The whole chain. Each stage is redone only when the model, its own input or its settings change.
model: old.tif
output: results/current.tif
surveys:
  - {files: spring.laz, date: 2026-04-11}
  - {files: "autumn/*.laz", date: 2026-10-02}

terrain:                       # current_slope.tif and so on
  - slope
  - hillshade
  - {attribute: contours, interval: 0.5}

assess:                        # current_assessment.html and .json
  reference: checkpoints.csv
  checkpoint_sigma: 0.02

drape:                         # current_roads.gpkg; roads trust the ground by its sigma
  network: roads.gpkg
  decouple: bridge

osm:                           # current.osm.pbf
  map: map.osm.pbf
  dems: srtm                   # for the nodes beyond the model

compress: true                 # current.dmz
