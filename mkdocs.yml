site_name: sparse_sgld
site_description: Sparse Bayesian deep learning for PyTorch
theme: readthedocs
nav:
  - Start: index.md
  - tutorial.md
  - tables.md
  - Using it:
      - sampling.md
      - guide.md
      - finetuning.md
      - prediction.md
      - deployment.md
      - regression.md
      - inputs.md
      - compatibility.md
  - Results:
      - swaps.md
      - lenet.md
      - performance.md
  - Details:
      - method.md
      - reference.md
      - formats.md
      - architecture.md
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
