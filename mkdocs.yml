site_name: gpytorch-kolesky
site_dir: output/site
strict: true
use_directory_urls: false  # so that the pages also open as files
exclude_docs: site/*.py
hooks: [docs/site/hooks.py]
extra_css: [site/style.css]

# A pattern stands for the pages that it matches and that no other line names.
nav:
  - Home: index.md
  - Gallery: gallery.md
  - Regression:
      - tutorial-regression.md
      - fitting.md
      - latent.md
      - exact-gp.md
      - regression.md
      - "kernels*.md"
      - choosing.md
      - devices-and-ranks.md
  - PDEs:
      - pde-tutorial.md
      - pde.md
      - "pde-*.md"
      - "geometry*.md"
  - Reference:
      - All names: reference.md
      - gpytorch_kolesky: api/gpytorch_kolesky.md
      - gpytorch_kolesky.pde: api/gpytorch_kolesky.pde.md
      - errors.md
  - Background:
      - method.md
      - benchmarks.md
      - paper.md
      - architecture.md
      - "*.md"

validation:
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # the default fonts come from the web
  features: [navigation.sections, navigation.footer, content.code.copy]
  icon:
    logo: material/dots-triangle
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as git hosts do

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            extensions: [docs/site/constructors.py]
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
