site_name: jboost
site_description: Multipole spectra that the observer's motion induces in cosmic backgrounds
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start:
      - Overview: index.md
      - install.md
      - Tutorial: tutorial.md
      - gallery.md
      - conventions.md
  - Guides:
      - command-line.md
      - files.md
      - spectra.md
      - Maps and timelines: sky.md
      - The inverse: inverse.md
      - inference.md
  - Methods:
      - methods.md
      - auto.md
      - tuning.md
      - speed.md
      - paper.md
  - Look up:
      - reference.md
      - architecture.md
theme:
  name: material
  font: false  # The site fetches nothing, so it can be read offline.
  icon: {logo: material/sine-wave}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette: {primary: blue grey, accent: deep orange}
exclude_docs: |
  *.py
  __pycache__/
extra_css: [style.css]
hooks: [docs/equations.py]
watch: [jboost]
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search: {separator: '[\s\-,.:=()\[\]"/]+'}  # so that names are found inside code
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [dataclasses, docs/signatures.py]  # in this order, so that ours has the last word
            filters: ["!^_", "^__call__$"]
            docstring_options: {returns_multiple_items: false, warn_missing_types: false}
            docstring_section_style: list
            merge_init_into_class: true
            members_order: [__all__, source]
            separate_signature: true
            line_length: 90
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            show_symbol_type_heading: true
