site_name: lifestage
site_description: Solve, simulate and estimate dynamic programming models.
use_directory_urls: false # So that site/index.html opens from disk.

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - from-pylcm.md
  - Gallery:
      - Overview: gallery/index.md
      - gallery/medical-expenses.md
      - gallery/old-age-saving.md
      - gallery/fertility.md
      - gallery/investment.md
      - gallery/portfolio.md
      - gallery/hours.md
      - gallery/durable.md
      - gallery/monetary-policy.md
      - gallery/pension-reform.md
  - Write a model:
      - regimes.md
      - grids.md
      - parameters.md
      - model-files.md
      - stages.md
  - Solve it:
      - solvers.md
      - results.md
      - accuracy.md
      - fast-models.md
      - big-models.md
      - command-line.md
  - Use it:
      - simulation.md
      - distributions.md
      - transitions.md
      - plots.md
      - experiments.md
      - estimation.md
      - inference.md
      - derivatives.md
  - Reference:
      - api.md
      - performance.md
      - architecture.md
      - contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [tools/site_pages.py]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_", "!^tree_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_source: false
