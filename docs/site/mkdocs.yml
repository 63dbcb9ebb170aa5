# From the top of a checkout: mkdocs build -f docs/site/mkdocs.yml
site_name: pipewarden
docs_dir: ..
site_dir: ../../build/manual
use_directory_urls: false
strict: true
exclude_docs: |
  /site/*.yml
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [hooks.py]

# hooks.py expands the patterns. Each takes the pages that no other entry names.
nav:
  - Home: index.md
  - Using it:
      - your-data.md
      - choosing-a-method.md
      - reports.md
      - watching.md
      - files.md
      - simulating.md
      - studies.md
      - "*.md"
  - Methods: ["methods/*.md"]
  - Models: ["models/*.md"]
  - Contributed plugins: [contrib/index.md, "contrib/*.md"]
  - Extending it:
      - writing-a-plugin.md
      - a-leak-detector.md
      - analysis.md
      - architecture.md
      - contributing.md
  - Reference:
      - glossary.md
      - api.md
      - benchmarks.md
      - compatibility.md
      - Licence: licence.md

theme:
  name: material
  font: false
  palette: { primary: blue grey, accent: blue }
  features: [content.code.copy, navigation.footer]
extra_css: [site/manual.css]

markdown_extensions:
  - tables
  - pymdownx.arithmatex: { generic: true, tex_inline_wrap: ["", ""], tex_block_wrap: ["", ""] }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            extensions: [griffe_attrs.py]
