site_name: napari-slmm
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections]
hooks: [scripts/site_pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            # Shared entries are put into the docstrings when the package is imported.
            force_inspection: true
            docstring_style: numpy
            heading_level: 2
            members: false
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - index.md
  - Start with:
      - stroke.md
      - vt.md
      - study.md
      - tutorial.md
      - notebook.md
  - Look up:
      - viewer.md
      - commands.md
      - python.md
      - api.md
      - formats.md
      - blood.md
      - preparation.md
      - segmentation.md
      - mni.md
      - quantification.md
      - kinetics.md
      - zones.md
      - reference.md
      - batch.md
      - controls.md
      - groups.md
      - results.md
      - settings.md
      - glossary.md
  - Behind it:
      - method.md
      - accuracy.md
      - benchmarks.md
      - performance.md
      - development.md
