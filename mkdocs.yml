site_name: pmstack
site_description: Stacking of Bayesian predictive distributions, for PyMC and ArviZ
theme:
  name: readthedocs
  highlightjs: false
extra_css: [theme.css]
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start here: index.md
  - Tutorials:
      - A first stack: first-stack.md
      - Overdispersed counts: overdispersion.md
      - A clinical risk: risk.md
      - A forecast: time-series.md
  - How to:
      - coming-from.md
      - inputs.md
      - packages.md
      - hooks.md
      - likelihoods.md
      - high-k.md
      - folds.md
      - methods.md
      - hierarchical.md
      - plots.md
      - metrics.md
      - questions.md
      - survival.md
      - new-data.md
      - forecasts.md
      - saving.md
      - large-data.md
      - command-line.md
  - Explanation:
      - accuracy.md
      - paper.md
      - performance.md
      - internals.md
  - Reference:
      - glossary.md
      - warnings.md
      - reference.md
      - contributing.md
hooks: [docs/link_terms.py]
exclude_docs: |
  *.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
