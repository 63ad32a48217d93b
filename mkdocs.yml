site_name: jaxsim
site_dir: build/site
strict: true
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/public_names.py]
            docstring_options: { warnings: false }
            filters: ["!^_"]
            separate_signature: true
            show_root_heading: true
            show_source: false
exclude_docs: "*.py*"
nav:
  - index.md
  - tutorial.md
  - How to:
      - how-to/staffing.md
      - how-to/latency.md
      - how-to/buffers.md
      - how-to/fitting.md
      - how-to/jmt.md
  - Questions:
      - analyse.md
      - times.md
      - optimise.md
      - gradients.md
      - sweeps.md
      - transformations.md
      - choosing.md
      - estimates.md
      - scale.md
      - kernels.md
      - accelerators.md
  - Models:
      - model-files.md
      - open-networks.md
      - events.md
      - classes-and-laws.md
      - closed-networks.md
      - features.md
      - diagrams.md
      - load-sharing.md
      - hybrid.md
      - your-own-model.md
      - variates.md
      - phase-type.md
      - forward-simulation.md
      - combinatorics.md
      - rna.md
  - Reference:
      - glossary.md
      - command-line.md
      - api.md
      - reference.md
      - comparison.md
      - benchmarks.md
      - architecture.md
      - departures.md
