site_name: torchfsim
site_dir: build/site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: true
            separate_signature: true
            members: false
nav:
  - index.md
  - Tutorials:
      - From a solve to a figure: tutorials/1-from-a-solve-to-a-figure.ipynb
      - Your own network: tutorials/2-your-own-network.ipynb
      - examples/index.md
  - Guides:
      - large-runs.md
      - sweeps.md
      - learned.md
      - unfolding.md
      - channels.md
      - objectives.md
      - hardware.md
      - pilots.md
      - systems.md
      - extending.md
  - Explanations:
      - model.md
      - solvers.md
      - bounds.md
      - paper.md
      - claims.md
      - architecture.md
      - sdp.md
      - kernels.md
  - Reference:
      - settings.md
      - python.md
      - api.md
      - formats.md
      - performance.md
