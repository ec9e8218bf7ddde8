site_name: jaxsausage
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start:
      - Getting started: index.md
      - Tutorial: tutorial.md
      - Conventions: conventions.md
  - The model:
      - Flows: flows.md
      - Shapes: shapes.md
      - Shape files: files.md
      - Drift, settling and time: motion.md
      - Subclassing: subclassing.md
      - Paths: paths.md
  - Quantities:
      - The volume of a sausage: volume.md
      - Effective diffusivity: diffusivity.md
      - Capacity: capacity.md
      - The perforated domain: perforated.md
      - The homogenized equation: homogenized.md
  - Tools:
      - Derivatives: derivatives.md
      - jit, vmap and devices: jit.md
      - Response surfaces: surfaces.md
      - Sweeps: sweeps.md
  - Reference:
      - Accuracy: accuracy.md
      - Speed and scale: speed.md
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
