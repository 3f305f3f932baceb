site_name: mtsinfer
site_description: Simulation-based inference by multi-timescale stochastic approximation
theme: readthedocs
extra_css: [reference.css]

nav:
  - index.md
  - Guide: guide.md
  - Gallery:
      - Ciw: gallery/ciw.md
      - SimPy: gallery/simpy.md
      - Mesa: gallery/mesa.md
      - An ODE solver: gallery/ode.md
      - An external program: gallery/program.md
  - The method: method.md
  - Fitting:
      - Posteriors: posteriors.md
      - Series, conditions and gaps: series.md
      - Logs of events: logs.md
      - Fields: fields.md
      - Groups with parameters of their own: groups.md
      - Timeouts and limits: timeouts.md
      - Angles and times of day: angles.md
      - Many data sets and model choice: likelihoods.md
      - Slow and noise-free simulators: costly-simulators.md
      - Simulators: simulators.md
      - Priors: priors.md
      - Files of observations: files.md
      - Differentiable models: differentiable-models.md
      - Parallel runs: parallel.md
      - The command line: command-line.md
  - Checking:
      - Diagnostics: diagnostics.md
      - Data that the model does not fit: robust.md
      - The report: report.md
  - Deciding:
      - Decisions: decisions.md
      - How the search works: decisions-methods.md
      - Forecasts and budgets: forecasts-and-budgets.md
  - Measurements:
      - Benchmarks: benchmarks.md
      - The paper's experiments: paper.md
      - Differentiable models: differentiable-results.md
      - Decisions: decisions-results.md
  - Reference:
      - API: reference.md
      - Architecture: architecture.md
      - Contributing: contributing.md

# A page that is not in the nav, or a link to a missing heading, fails the strict build.
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: |
  *.py
  __pycache__/

hooks:
  - docs/reference.py

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.superfences
  - pymdownx.highlight:
      use_pygments: false

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/reference.py]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            filters: ["!^_", "!^from_stored$", "!^pack$", "!^unpack$"]
