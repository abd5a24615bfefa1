site_name: torch_semiparam
site_dir: build/manual
use_directory_urls: false # so that the pages open from disk, without a server
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 90
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]
            # A docstring leaves out the arguments that explain themselves.
            docstring_options: { warn_missing_types: false }

nav:
  - index.md
  - Start:
      - Tutorial: tutorial.md
      - From Stata, fixest or statsmodels: translation.md
  - A study:
      - Formulas and data: data.md
      - Files: files.md
      - Results: results.md
      - Effects on the outcome: effects.md
      - Panels: panels.md
      - Instruments: instruments.md
      - Command line: command-line.md
  - PyTorch and scale:
      - Training: training.md
      - torch and scikit-learn: torch.md
      - Large tables: large-tables.md
  - Background:
      - Method: method.md
      - Accuracy: accuracy.md
      - The paper's tables: paper.md
      - Speed: speed.md
      - Architecture: architecture.md
  - API reference: reference.md
