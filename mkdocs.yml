site_name: jaxsausage
theme:
  name: readthedocs
  highlightjs: false  # That would come from the network, so Pygments colours the code.
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Manual:
      - Choosing a tool: index.md
      - Tutorial: tutorial.md
      - Flows: flows.md
      - Obstacles: obstacles.md
      - Paths and volumes: paths.md
      - Rates and survival: rates.md
      - Derivatives and studies: derivatives.md
      - jit, vmap and devices: jit.md
      - Results, and saving them: results.md
  - Reference:
      - Conventions: conventions.md
      - Methods: methods.md
      - Constants: constants.md
      - Validation: validation.md
      - Speed: speed.md
      - File formats: formats.md
      - The paper: paper.md
      - Architecture: architecture.md
      - API reference: api.md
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
            separate_signature: true
