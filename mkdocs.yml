site_name: sfem-fenicsx
site_description: Stochastic finite elements for FEniCSx
site_dir: build/site
use_directory_urls: false # so that the site opens from the disk
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site loads nothing from other hosts.
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

hooks: [scripts/site_pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - contents.md
  - Getting started:
      - concepts.md
      - install.md
      - cases.md
      - report.md
      - gallery.md
  - Guides for engineers:
      - soil.md
      - footings.md
      - consolidation.md
      - soft-soil.md
      - collapse.md
      - groundwater.md
      - reading.md
      - fitting.md
      - site-data.md
      - multilevel.md
      - reliability.md
      - sensitivity.md
      - design.md
      - monitoring.md
      - statistics.md
  - Guides for FEniCSx users:
      - tutorial.md
      - forms.md
      - time.md
      - nonlinear.md
      - correlations.md
      - local-averages.md
      - methods.md
      - parallel.md
      - checkpoints.md
  - Reference:
      - case-keys.md
      - api.md
      - files.md
      - intervals.md
      - verification.md
      - performance.md
      - bibliography.md
      - architecture.md
