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
  - tutorial.md
  - How to:
      - choosing.md
      - simulators.md
      - variables.md
      - uncertain.md
      - noise.md
      - fidelities.md
      - curves.md
      - propagation.md
      - codes.md
      - sweeps.md
      - calibration.md
      - measures.md
      - acquisitions.md
      - clusters.md
      - tables.md
      - kernels.md
      - large-data.md
      - reports.md
      - command-line.md
      - jax.md
      - terms.md
  - Notebooks:
      - notebooks/1-first-surrogate.md
      - notebooks/2-half-car.md
      - notebooks/3-conservative-rbdo.md
      - notebooks/4-pareto-front.md
      - notebooks/5-designs-and-classifiers.md
      - notebooks/6-a-layer.md
      - notebooks/7-a-loop.md
      - notebooks/8-calibration.md
  - Background:
      - checks.md
      - methods.md
      - half-car.md
      - benchmarks.md
  - Reference:
      - reference.md
      - formats.md
      - architecture.md
      - changelog.md
      - contributing.md
