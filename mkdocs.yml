site_name: lowrank_lif
site_description: Joint statistics of integrate-and-fire neurons with shared input, without simulating
strict: true
use_directory_urls: false  # so that the built pages also open from disk
hooks: [docs/tools/hooks.py]
watch: [README.md, examples, lowrank_lif]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [tools/style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the default fonts come from a CDN
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - attr_list
  - def_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search:
      # Dots and underscores part words, so that "cumulant" finds `State.third_cumulant`.
      separator: '[\s\-_.,:()\[\]=]+'
  - autorefs:
      link_titles: false  # they would show private module paths
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null  # the extension reads them
            extensions: [docs/tools/docstrings.py]
            filters: ["!^_"]
            inherited_members: true
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - Models:
      - The model: model.md
      - Filtered synapses and adaptation: further-variables.md
      - Synapses: synapses.md
      - A neuron of your own: own-neuron.md
      - Extensions: extensions.md
      - White noise and continuous time: continuous-time.md
  - Computing:
      - Statistics: statistics.md
      - Time evolution: evolution.md
      - Large populations: large-populations.md
      - Accuracy and limits: accuracy.md
      - Sweeps: sweeps.md
      - Files: files.md
  - Simulations and data:
      - Simulation: simulation.md
      - Spike data: spike-data.md
      - Fitting: fitting.md
      - Other tools: other-tools.md
  - Tensor library:
      - Tensors: tensors.md
      - Markov chains: markov-chains.md
      - Testing: testing.md
  - Background:
      - The method: method.md
      - The paper: paper.md
      - Truncation: truncation.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
  - Changelog: changelog.md
  - API:
      - Overview: api.md
      # The hooks add the pages that are drawn from the docstrings.
      - Reference: [reference.md]
