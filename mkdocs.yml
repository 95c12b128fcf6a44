site_name: epijax
theme:
  name: readthedocs
  highlightjs: false  # which would be fetched from another site
hooks: [docs/hooks.py]
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: false
            show_source: false
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Learn what happened:
      - data.md
      - observation.md
      - fitting.md
      - sampling.md
      - places.md
  - See what comes next:
      - forecasting.md
      - hubs.md
  - Decide:
      - scenarios.md
      - policy.md
      - sensitivity.md
  - Write a model:
      - own-model.md
      - flows.md
      - strata.md
      - forward-looking.md
      - solvers.md
  - Follow an example:
      - change-points.md
      - age-structure.md
      - targeted-lockdowns.md
  - Published models:
      - models/giuli-maugeri.md
      - models/flaschel.md
      - models/lu.md
      - models/kemp-benedict.md
      - models/eichenbaum.md
      - models/daedalus.md
  - Run at scale:
      - scaling.md
      - performance.md
  - Look something up:
      - command-line.md
      - studies.md
      - api.md
      - docstrings.md
      - glossary.md
      - architecture.md
