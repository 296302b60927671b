site_name: jaxupo
site_description: Monte Carlo tree search and sampling planners for stochastic problems, in pure JAX
use_directory_urls: false
hooks: [scripts/site_hooks.py]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, jaxupo]

nav:
  - Overview: index.md
  - Start:
      - tutorial.md
      - choosing.md
      - examples.md
  - Bring a problem:
      - writing-a-domain.md
      - porting.md
      - control.md
      - factored.md
      - hidden-state.md
      - games.md
      - rddl.md
      - environments.md
      - from-mctx.md
  - How to:
      - studies.md
      - forecasts.md
      - policies.md
      - embedding.md
      - budgets.md
      - explain.md
      - learning.md
      - sweeps.md
      - performance.md
      - cache.md
      - accelerators.md
  - Reference:
      - Names, options and limits: reference.md
      - api.md
      - algorithm.md
      - domains.md
      - sweep-results.md
      - benchmarks.md
      - repository/CHANGELOG.md
  - Contribute:
      - repository/CONTRIBUTING.md
      - architecture.md
      - searches.md
not_in_nav: /repository/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # no page loads anything from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    primary: blue grey
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site_docstrings.py]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_", "^__call__$"]
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            inherited_members: [reasons]
            merge_init_into_class: true
            show_root_toc_entry: false
            show_symbol_type_heading: true
            show_bases: false
            show_source: false
            line_length: 80
