site_name: kaldi-margin
site_description: Large-margin and discriminative training of HMM speech recognizers
theme:
  name: readthedocs
  highlightjs: false # It would come from another host.
extra_css: [site.css]
hooks: [tools/flags_page.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - Start: index.md
  - Guides:
      - guides/vosk.md
      - Make a recognizer: guides/recordings.md
      - Align recordings: guides/alignment.md
      - guides/kaldi.md
      - guides/loss.md
      - guides/lhotse.md
      - guides/networks.md
      - guides/plugins.md
      - guides/margins.md
      - guides/comparisons.md
      - guides/phones.md
      - guides/clusters.md
      - guides/troubleshooting.md
  - Results:
      - results/adaptation.md
      - results/accuracy.md
      - results/performance.md
      - results/recordings.md
      - results/alignment.md
      - results/networks.md
      - reference/papers.md
  - Reference:
      - reference/commands.md
      - reference/flags.md
      - Python:
          - Overview: reference/api.md
          - reference/api-training.md
          - reference/api-steps.md
          - reference/api-plugins.md
      - reference/data.md
      - What run does: reference/run.md
      - reference/chain.md
      - reference/lexicons.md
      - reference/methods.md
      - reference/lme.md
      - reference/formats.md
      - reference/architecture.md
