site_name: jaxreg
site_description: Medical image registration as pure JAX functions
strict: true
use_directory_urls: false  # The site then also opens from a folder.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, CHANGELOG.md, examples, jaxreg]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # A `Struct` gets its signature when it is defined.
            extensions: [docs/plain_fields.py]
            filters: ["!^_"]
            show_bases: false
            members_order: source
            group_by_category: false
            merge_init_into_class: true
            docstring_options: {ignore_init_summary: true, warnings: false, returns_multiple_items: false}
            docstring_section_style: list
            separate_signature: true
            show_root_heading: true
            heading_level: 1
            show_source: false
            show_labels: false
            line_length: 90

nav:
  - Home: index.md
  - Start here:
      - guide.md
      - conventions.md
      - choosing.md
      - troubleshooting.md
      - migrating.md
  - Tasks:
      - after-registration.md
      - volume-change.md
      - uncertainty.md
      - cohorts.md
      - templates.md
      - series.md
      - recipes.md
      - large-images.md
  - Your own methods:
      - parts.md
      - extending.md
  - Notebooks:
      - examples/1-first-registration.md
      - examples/2-optimisers.md
      - examples/3-folding.md
      - examples/4-cohort.md
      - examples/5-learning-the-weight.md
      - examples/6-a-real-pair.md
      - examples/7-a-doubted-result.md
      - examples/8-from-the-parts.md
      - examples/9-a-learned-network.md
      - examples/10-a-series.md
  - Look up:
      - formats.md
      - compiling.md
      - API reference:
          - api.md
          - reference/jaxreg.md
          - reference/transforms.md
          - reference/metrics.md
          - reference/regularizers.md
          - reference/constraints.md
          - reference/optim.md
          - reference/cohort.md
          - reference/evaluation.md
          - reference/io.md
          - reference/plot.md
      - changelog.md
  - Background:
      - methods.md
      - benchmarks.md
      - papers.md
      - architecture.md
