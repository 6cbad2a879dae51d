site_name: demassim
site_description: Keep digital elevation models current
site_dir: build/site
strict: true
use_directory_urls: false  # so that its links also work from disk

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network
  navigation_depth: 2

extra_css: [site.css]
exclude_docs: "*.py"

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that GitHub makes, so that one link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            separate_signature: true
            show_labels: false
            show_root_toc_entry: false
            show_source: false
            show_bases: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - In QGIS: qgis.md
  - Guides:
      - A first model from lidar: guides/first-model.md
      - A lidar delivery: guides/lidar-delivery.md
      - Drone flights and stockpiles: guides/drone-stockpiles.md
      - A GNSS survey: guides/gnss-survey.md
      - Cut and fill against a design: guides/cut-and-fill.md
      - River soundings: guides/river-soundings.md
      - Checking a delivery: guides/check-a-delivery.md
      - Change over the years: guides/change-over-years.md
      - A glacier's thinning: guides/glaciers.md
      - Mending a model from altimetry: guides/mend-from-altimetry.md
      - Heights for routes: guides/route-heights.md
  - Background:
      - Your choices: assumptions.md
      - Glossary: glossary.md
      - Other tools: other-tools.md
  - Commands:
      - All commands: commands.md
      - Updating a model: update.md
      - A first model: grid.md
      - Batch jobs: batch.md
      - Volumes: volumes.md
      - Change between epochs: series.md
      - Assessing accuracy: assessment.md
      - Ground classification: ground.md
      - Resampling and terrain: surface.md
      - Roads: roads.md
      - Compression: compression.md
      - Simulation: simulation.md
      - Conventions: conventions.md
  - Your files:
      - Rasters and clouds: inputs.md
      - Point tables: tables.md
      - CAD files: cad.md
      - Reference systems: reference-systems.md
      - Water: water.md
      - Large models: tiles.md
      - Published data: network.md
  - Python:
      - Introduction: python.md
      - API reference: api.md
  - How it works:
      - The method: method.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - The .dmz format: dmz-format.md
      - Architecture: architecture.md
