site_name: jaxepi
site_description: Epidemic models in JAX
theme:
  name: material
  font: false  # the site needs no other host
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [style.css]
exclude_docs: |
  make.py
  __pycache__/
markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  anchors: warn
nav:
  - Overview: index.md
  - Learn:
      - Tutorial: tutorial.md
      - Tutorial with a study file: tutorial-study.md
      - Which call?: guide.md
      - Recipes: recipes.md
      - Gallery: gallery.md
  - Model:
      - Declaring a model: declaring.md
      - The catalogue: catalogue.md
      - Importing models: importing.md
      - Strata, stages, species and strains: structure.md
      - Interventions: interventions.md
      - Thresholds: thresholds.md
      - Choosing an engine: engines.md
      - Sweeps and clusters: sweeps.md
      - Inside your own JAX code: jax.md
  - Fit:
      - Data files: data.md
      - Fitting: fitting.md
      - Uncertainty: uncertainty.md
      - Stochastic models: filtering.md
      - Calibrating to targets: abc.md
  - Decide:
      - Scenarios: scenarios.md
      - Forecasting: forecasting.md
      - Sensitivity: sensitivity.md
      - Optimal interventions: control.md
  - Look up:
      - Study files: studies.md
      - API reference: reference.md
      - Performance: performance.md
      - Architecture: architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
            line_length: 80
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            show_if_no_docstring: false
            docstring_options:
              warn_missing_types: false
