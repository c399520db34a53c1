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
  - Start:
      - concepts.md
      - install.md
      - cases.md
      - case-keys.md
      - report.md
      - gallery.md
      - tutorial.md
  - Model the ground:
      - soil.md
      - footings.md
      - consolidation.md
      - collapse.md
  - Describe the soil:
      - correlations.md
      - local-averages.md
      - reading.md
      - site-data.md
      - fitting.md
      - methods.md
  - Write your own problem:
      - forms.md
      - time.md
  - Get an answer:
      - multilevel.md
      - reliability.md
      - sensitivity.md
      - intervals.md
  - Run and keep it:
      - parallel.md
      - checkpoints.md
      - files.md
  - Reference: # The hook adds a page for each task.
      - Every name: api.md
  - Background:
      - verification.md
      - performance.md
      - architecture.md
      - bibliography.md
