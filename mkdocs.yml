# The site needs no network, to build or to read, and it works from file:// too.
site_name: dolfinx_riesz
site_description: Gaussian random fields for FEniCSx
site_dir: build/site
use_directory_urls: false
theme:
  name: material
  font: false # The default fonts come from a web service.
  icon: {logo: material/waves}
  palette: {primary: blue grey, accent: indigo}
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - navigation.top
    - search.highlight
extra:
  generator: false
  # Without a script of this name, the offline plugin links to one on the web.
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/manual.css]
hooks: [scripts/site_pages.py, scripts/site_formulas.py]
plugins:
  - search:
      separator: '[\s\-,.:;!=\[\]()"/]+' # so that `fit` finds `dr.fit(...)`
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "!^set_up", "!^solvers$"] # Only the laws call these methods.
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
# A page without a title here takes its first heading.
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first_field.md
      - tutorials/choosing_a_law.md
      - tutorials/data_to_ensemble.md
      - tutorials/fewer_samples.md
      - tutorials/time.md
      - tutorials/cluster.md
  - Gallery:
      - All demos: gallery.md # site_pages.py adds a page for each demo.
  - How-to:
      - Build a field:
          - laws.md
          - modelling.md
          - choosing.md
          - recipes.md
          - derivatives.md
          - time.md
      - Use data:
          - fitting.md
          - inference.md
          - hippylibx.md
      - Run an ensemble:
          - ensembles.md
          - expansions.md
          - diagnostics.md
          - clusters.md
          - containers.md
      - upgrading.md
  - Reference:
      - API at a glance: api.md
      - Fields:
          - free_space.md
          - kernel.md
          - classical.md
      - Command and files:
          - command.md
          - files.md
          - meshes.md
          - results.md
      - The project:
          - performance.md
          - architecture.md
      - Docstrings:
          - reference/dolfinx_riesz.md
          - reference/dolfinx_riesz.models.md
          - reference/dolfinx_riesz.io.md
          - reference/dolfinx_riesz.diagnostics.md
          - reference/dolfinx_riesz.classical.md
  - Theory: theory.md
