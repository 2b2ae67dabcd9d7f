site_name: jaxda
theme: readthedocs
markdown_extensions: [tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: false
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
nav:
  - index.md
  - Using it:
      - systems.md
      - choosing.md
      - running.md
      - tuning.md
      - diagnostics.md
      - divergence.md
      - accelerators.md
      - coming-from.md
  - Your own data and model:
      - files.md
      - formats.md
      - own-model.md
      - three-dimensions.md
      - update.md
      - worked-example.md
      - restarts.md
  - Methods:
      - ensemble.md
      - bounded.md
      - unscented.md
      - krylov.md
      - rrsqrt.md
      - subspace.md
      - variational.md
      - particles.md
      - smoothing.md
      - esmda.md
  - Inside:
      - results.md
      - new-filter.md
      - architecture.md
      - api.md
