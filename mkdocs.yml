site_name: tickloc
site_description: Simulate and estimate clock synchronisation and localisation
# The pages open from disk, and fetch nothing. Their search needs a server, such as `mkdocs serve`.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/reference/entries.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            # The second has members that serve only tickloc itself.
            filters:
              - "!^_"
              - "!^(add|address|at_reference|chance|check_for_stamps|is_fixed|keeper_names|named|outline|own|stamp_error|strengths)$"
            heading_level: 2
            inherited_members: false
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            unwrap_annotated: true

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start here: index.md
  - Tutorials:
      - tutorials/first-protocol.md
      - tutorials/first-track.md
      - tutorials/firmware.md
  - Guides:
      - guides/own-radios.md
      - guides/ranges.md
      - guides/import.md
      - guides/export.md
      - guides/diagnosis.md
      - guides/sync.md
      - guides/exploring.md
      - guides/planning.md
      - guides/own-estimator.md
      - guides/own-measurement.md
      - guides/clusters.md
      - guides/papers.md
  - Topics:
      - topics/scripting.md
      - topics/simulation.md
      - topics/radio.md
      - topics/walls.md
      - topics/networks.md
      - topics/firmware.md
      - topics/scenarios.md
      - topics/reports.md
      - topics/ordering.md
      - topics/estimators.md
      - topics/tracking.md
      - topics/readings.md
      - topics/setups.md
      - topics/real-data.md
      - topics/performance.md
      - topics/limits.md
  - Reference:
      - reference/glossary.md
      - reference/commands.md
      - reference/simulator.md
      - reference/protocols.md
      - reference/logs.md
      - reference/estimators.md
      - reference/formulas.md
      - reference/studies.md
      - reference/plots.md
      - reference/formats.md
      - reference/firmware-link.md
