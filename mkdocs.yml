site_name: dolfinx_riesz
site_dir: build/site
use_directory_urls: false
theme: readthedocs
hooks: [scripts/site_pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
markdown_extensions: [toc]
validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - Home: index.md
  - Fields: [api.md, choosing.md, theory.md, modelling.md, free_space.md, expansions.md, derivatives.md, time.md, fitting.md, inference.md, hippylibx.md, kernel.md, ensembles.md]
  - Tools: [classical.md, diagnostics.md]
  - Files: [command.md, files.md, meshes.md, results.md]
  - Running: [performance.md, clusters.md, containers.md, architecture.md]
  - Reference:
      - reference/dolfinx_riesz.md
      - reference/dolfinx_riesz.models.md
      - reference/dolfinx_riesz.io.md
      - reference/dolfinx_riesz.diagnostics.md
      - reference/dolfinx_riesz.classical.md
