site_name: bsde_torch
theme: readthedocs
strict: true
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - commands.md
  - Guides to equations:
      - equations.md
      - pde.md
      - events.md
      - jumps.md
      - control.md
      - general.md
  - Guides to values:
      - estimate.md
      - derivatives.md
      - exposure.md
  - Guides to schemes:
      - schemes.md
      - studies.md
      - training.md
      - extending.md
      - comparing.md
      - suite.md
  - Method:
      - paper.md
      - method.md
      - benchmarks.md
      - benchmarks-methods.md
  - Reference:
      - reference.md
      - api.md
      - models.md
      - files.md
      - architecture.md
exclude_docs: "*.py*"
extra_css: [site.css]
hooks: [docs/mathml.py]
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
