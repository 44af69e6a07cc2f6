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
  - Using it:
      - model.md
      - solvers.md
      - objectives.md
      - settings.md
      - channels.md
      - hardware.md
      - pilots.md
      - sweeps.md
      - learned.md
      - unfolding.md
      - large-runs.md
  - Python:
      - python.md
      - systems.md
      - examples/index.md
      - extending.md
      - api.md
  - Results:
      - paper.md
      - claims.md
      - performance.md
      - bounds.md
  - Inside:
      - architecture.md
      - sdp.md
      - kernels.md
      - formats.md
