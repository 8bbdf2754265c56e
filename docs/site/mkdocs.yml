# From the repository's top folder: mkdocs build -f docs/site/mkdocs.yml
site_name: ringloop
site_description: Low-level RF feedback for storage rings
docs_dir: ..
site_dir: ../../build/site
exclude_docs: |
  /site/*
  !/site/style.css
strict: true
use_directory_urls: false  # so that the site opens from disk, with no server
hooks: [pages.py]
watch: [../../blocks, ../../systems]

validation:
  anchors: warn
  absolute_links: warn
  unrecognized_links: warn

theme:
  name: readthedocs
  highlightjs: false  # Pygments does it at build time, so no script is fetched
  navigation_depth: 2
extra_css: [site/style.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # The fields of a NamedTuple are no signature to the parser. tests/docs/test_docs.py checks arguments.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            extensions: [docstrings.py]
            filters: ["!^_"]
            heading_level: 2
            inherited_members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# pages.py adds the how-to pages, the API reference, and any page that is not named here.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to: [how-to/index.md]
  - Reference:
      - Conventions: conventions.md
      - Study files: study-files.md
      - Command line: command-line.md
      - Blocks: blocks.md
      - Analysis: analysis.md
      - Simulation: simulation.md
      - Machines: machine.md
      - Cavities and amplifiers: plants.md
      - Beam models: beam-models.md
      - Protons and ions: protons.md
      - Tracking: tracking.md
      - Noise and jitter: noise.md
      - Search: search.md
      - Lifetime: lifetime.md
      - Clusters: clusters.md
      - Measured loops: measured-loops.md
      - Formats: formats.md
      - elegant: elegant.md
  - API: [api.md]
  - Background:
      - Theory: theory.md
      - Glossary: glossary.md
      - Validation: validation.md
      - Performance: performance.md
      - Other codes: other-codes.md
  - Development:
      - Contributing: CONTRIBUTING.md
      - Architecture: architecture.md
