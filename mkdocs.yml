site_name: jboost
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Manual:
      - conventions.md
      - methods.md
      - auto.md
      - command-line.md
      - files.md
      - spectra.md
      - sky.md
      - inverse.md
      - tuning.md
      - inference.md
      - speed.md
      - paper.md
  - reference.md
  - architecture.md
exclude_docs: "*.py"
extra_css: [style.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            # The parser cannot see that an Equinox module's fields are its arguments.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            merge_init_into_class: true
            members_order: source
            show_root_heading: true
            show_source: false
            show_bases: false
