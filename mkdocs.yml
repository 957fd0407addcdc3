site_name: bsde_torch
theme: readthedocs
strict: true
nav:
  - index.md
  - tutorial.md
  - equations.md
  - estimate.md
  - derivatives.md
  - exercise.md
  - control.md
  - schemes.md
  - comparing.md
  - training.md
  - extending.md
  - paper.md
  - method.md
  - models.md
  - reference.md
  - api.md
  - files.md
  - scaling.md
  - benchmarks.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
