site_name: eegtl
site_description: Transfer learning for EEG brain-computer interfaces
strict: true
use_directory_urls: false
hooks: [scripts/site_pages.py]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme:
  name: readthedocs
  highlightjs: false  # the site asks nothing of other servers
extra_css: [site.css]
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
nav:
  - Start: index.md
  - Your data:
      - data.md
      - checks.md
      - datasets.md
      - borrowing.md
  - Experiments:
      - experiments.md
      - sweeps.md
      - results.md
      - choosing.md
      - motor-imagery.md
      - p300-and-ssvep.md
  - Your own ideas:
      - training.md
      - adding-a-method.md
      - adapters.md
      - weights.md
  - Decoding:
      - decoders.md
      - live.md
      - streams.md
      - control.md
      - robustness.md
  - The papers:
      - alignment.md
      - p300.md
      - tangent-space.md
      - citing.md
  - Reference:
      - measurements.md
      - performance.md
      - python-api.md
      - reference.md
      - formats.md
      - contributing.md
