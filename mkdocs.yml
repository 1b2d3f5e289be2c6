site_name: enkbs
strict: true
use_directory_urls: false   # so that the pages open from disk
theme:
  name: readthedocs
  highlightjs: false        # it would be fetched from the network
extra_css: [manual.css]
hooks: [scripts/typeset.py]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Learn: [tutorial.md, examples.md, simulated.md, other-tools.md, verification.md, own-model.md, experiments.md, fields.md, graph.md, errors.md, settings.md]
  - Reference: [model-file.md, records.md, commands.md, python.md, api.md, studies.md, workflow.md, limits.md]
  - Background: [method.md, evidence.md, reproduction.md, performance.md, architecture.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false}  # several may share one entry
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            filters: ["!^_"]
markdown_extensions:
  - pymdownx.snippets: {check_paths: true}
