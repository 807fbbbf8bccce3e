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
  - index.md
  - coming-from.md
  - inputs.md
  - likelihoods.md
  - methods.md
  - high-k.md
  - new-data.md
  - results.md
  - hierarchical.md
  - time-series.md
  - without-refits.md
  - large-data.md
  - command-line.md
  - performance.md
  - paper.md
  - internals.md
  - contributing.md
  - reference.md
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
