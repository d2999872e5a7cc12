site_name: backtester
strict: true
use_directory_urls: false  # so that the built pages also open from disk

theme:
  name: material
  font: false  # or each page would fetch fonts from Google
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [styles/manual.css]
hooks: [scripts/mkdocs_hooks.py]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  nav:
    omitted_files: info
  links:
    absolute_links: warn
    anchors: warn
    unrecognized_links: warn

nav:
  - Home: index.md
  - tutorial.md
  - Topics:
      - architecture.md
      - books.md
      - contracts.md
      - daily.md
      - data.md
      - disputes.md
      - futures.md
      - hedging.md
      - ledger.md
      - markets.md
      - model-risk.md
      - papers.md
      - performance.md
      - pricing.md
      - programmes.md
      - python.md
      - queries.md
      - reconstruction.md
      - reports.md
      - results.md
      - risk.md
      - series.md
      - serve.md
      - simulation.md
      - smile.md
      - sources.md
      - spreadsheets.md
      - statements.md
      - storage.md
      - strategies.md
      - sweep.md
  - Reference:
      - reference/keys.md
      - reference/commands.md
      - reference/views.md
      - reference/causes.md
      - reference/notices.md
