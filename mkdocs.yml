site_name: gemini-search
site_description: Exact similarity search for Python
strict: true
use_directory_urls: false  # So that the site also works from a folder, with no server.
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/

# index.md is the README, and each reference/MODULE.md is written from that module's docstrings.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - changelog.md
  - Guides:
      - api.md
      - applications.md
      - collections.md
      - filters.md
      - fields.md
      - vector-metrics.md
      - keywords.md
      - strings.md
      - time-series.md
      - custom-metrics.md
      - embeddings.md
      - quality.md
      - command-line.md
      - files.md
      - documents.md
      - models.md
      - pictures.md
      - sound.md
      - video.md
      - duplicates.md
      - tables.md
      - server.md
      - scikit-learn.md
      - langchain.md
      - migrating.md
      - database.md
      - cluster.md
      - deployment.md
      - limits.md
  - Reference:
      - reference/gemini.md
      - reference/gemini.metrics.md
      - reference/gemini.embeddings.md
      - reference/gemini.quality.md
      - reference/gemini.neighbors.md
      - reference/gemini.media.md
      - reference/gemini.cluster.md
      - reference/gemini.server.md
      - reference/gemini.integrations.langchain.md
      - format.md
  - how-it-works.md
  - architecture.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks-storage.md
      - benchmarks-text.md
      - benchmarks-cliffs.md
      - benchmarks-media.md
      - benchmarks-others.md
      - reduction-study.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            # tests/test_docstrings.py checks the parameters, inherited ones included.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            extensions: [griffe_inherited_docstrings]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            preload_modules: [index_store]
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
