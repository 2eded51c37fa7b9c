site_name: Conveyor
site_description: Fill the gaps in a table and repair its wrong cells, with PyTorch.

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/spreadsheet.md
      - tutorials/network.md
      - tutorials/study.md
  - Guides:
      - tables.md
      - repair.md
      - rules.md
      - files.md
      - studies.md
      - neurons.md
      - embedding.md
      - training.md
      - serving.md
      - speed.md
  - Background:
      - method.md
      - accuracy.md
      - paper.md
  - reference.md
  - options.md
  - The project:
      - changelog.md
      - contributing.md
      - architecture.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

extra_css: [site.css]

hooks: [scripts/site_hooks.py]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["scripts/site_hooks.py:Docstrings"]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
