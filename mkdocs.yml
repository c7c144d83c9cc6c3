site_name: gmala-jax
site_dir: out/site
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/outside_pages.py]

# With `--strict`, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^(propose|integrate)$"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Tutorials: [tutorial.md, comparing.md]
  - How to: [warnings.md, time-series.md, many-digits.md]
  - Guide: [results.md, tuning.md, control-variates.md, tempering.md, libraries.md, commands.md, scale.md]
  - Evidence: [algorithms.md, benchmarks.md, paper.md]
  - Reference: [api.md, formats.md, architecture.md]
not_in_nav: files/*
