site_name: robusteval
site_dir: build/site
use_directory_urls: false # So that the built pages also open from disk.
theme:
  font: false # Nothing is fetched from elsewhere.
  features: [navigation.sections, content.code.copy]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
nav:
  - index.md
  - Start: [tutorial.md, verdict.md, figures.md, glossary.md]
  - Bring your own: [models.md, images.md, serving.md, decisions.md, lightning.md]
  - Use the results: [gates.md, run-folder.md, compare.md, wandb.md, training.md]
  - Attacks: [attacks.md, auto.md, guided-drift.md, sparse-drift.md]
  - Measurements: [benchmarks.md, speed.md, paper.md]
  - Look up: [reference.md, architecture.md]
