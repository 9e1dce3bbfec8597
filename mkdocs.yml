site_name: srm-lightning
strict: true
use_directory_urls: false # so that the site opens from disk
theme: {name: readthedocs, highlightjs: false}
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - index.md
  - User guide: [by_hand.md, spreadsheet.md, default_fund.md, positions.md, rolling.md, streams.md, choosing.md]
  - Python and Lightning: [python.md, trainer.md, extending.md, studies.md, examples.md, devices.md, architecture.md]
  - Reference: [reference.md, files.md, tables.md, api.md, glossary.md, methods.md, benchmarks.md, reproduction.md]
