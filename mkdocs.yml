site_name: pyomo-bilevel
theme: readthedocs
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
nav:
  - index.md
  - applications.md
  - Writing a model: [modelling.md, richer-models.md, from-pao.md, pricing.md]
  - Solving: [options.md, parallel.md, solvers.md, troubleshooting.md, batches.md, files.md, plots.md]
  - How it works: [methods.md, transformations.md, classics.md, benchmarks.md, architecture.md]
  - reference.md
