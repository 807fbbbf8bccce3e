site_name: pmstack
site_description: Stacking of Bayesian predictive distributions, for PyMC and ArviZ
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Getting started: index.md
  - Coming from ArviZ or R: coming-from.md
  - Choosing a method: methods.md
  - High k̂: high-k.md
  - New data: new-data.md
  - Reports, plots and saving: results.md
  - Varying weights: hierarchical.md
  - Time series: time-series.md
  - Slow and approximate fits: without-refits.md
  - Large data: large-data.md
  - The command line: command-line.md
  - Inputs, errors and limits: inputs.md
  - Performance: performance.md
  - The paper's results: paper.md
  - How it works: internals.md
  - Contributing: contributing.md
  - Reference: reference.md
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
