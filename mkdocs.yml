site_name: jkrig
site_description: Design under uncertainty with differentiable kriging, in JAX
site_dir: build/manual
strict: true
use_directory_urls: false  # So that the pages open from a folder too
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/docstrings.py]
            docstring_options:
              returns_multiple_items: false
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Tutorial:
      - From your solver to a checked design: tutorial.md
      - Notebooks:
          - notebooks/1-first-surrogate.md
          - notebooks/2-half-car.md
          - notebooks/3-conservative-rbdo.md
          - notebooks/4-pareto-front.md
          - notebooks/5-designs-and-classifiers.md
          - notebooks/6-a-layer.md
          - notebooks/7-a-loop.md
          - notebooks/8-calibration.md
  - How-to guides:
      - State a problem: problems.md
      - Describe uncertain inputs: uncertain.md
      - Write objectives and constraints: measures.md
      - Connect a simulator: simulators.md
      - Use curves and fields as responses: curves.md
      - Use cheaper simulators: fidelities.md
      - Choose a method: choosing.md
      - Run, resume and parallelise: running.md
      - Write reports and plots: reports.md
      - Get reliability indices and design points: codes.md
      - Propagate uncertainty: propagation.md
      - Compute sweeps and fragility curves: sweeps.md
      - Ask what if: what-if.md
      - Calibrate inputs to measurements: calibration.md
      - Fit a surrogate to a table: fitting.md
      - Use jkrig in JAX programs: jax.md
  - Explanation:
      - What success means: checks.md
      - The methods: methods.md
      - The half-car: half-car.md
      - Architecture: architecture.md
  - Reference:
      - API: reference.md
      - Command line and study files: command-line.md
      - Terms: terms.md
      - File formats: formats.md
      - Benchmarks: benchmarks.md
      - Changelog: changelog.md
      - Contributing: contributing.md
