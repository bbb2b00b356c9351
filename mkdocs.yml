site_name: sparse_sgld
site_description: Sparse Bayesian deep learning for PyTorch
theme: readthedocs
nav:
  - Which way in?: index.md
  - tutorial.md
  - Guides:
      - sampling.md
      - prediction.md
      - outputs.md
      - pretrained.md
      - finetuning.md
      - deployment.md
      - selection.md
      - compatibility.md
      - gotchas.md
  - Look-up:
      - results.md
      - method.md
      - reference.md
      - formats.md
      - architecture.md
extra_css: [site.css]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            show_source: false
            filters: ["!^_"]
