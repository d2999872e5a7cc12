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
  - Guides:
      - guides/real-data.md
      - guides/protect-a-portfolio.md
      - guides/dealer-book.md
      - guides/research.md
      - guides/synthetic-swap.md
      - guides/evening-batch.md
      - guides/audit.md
  - Reference:
      - Lists:
          - reference/commands.md
          - reference/keys.md
          - reference/views.md
          - reference/causes.md
          - reference/notices.md
          - reference/glossary.md
      - Market data:
          - reference/data.md
          - reference/series.md
          - reference/markets.md
          - reference/disputes.md
          - reference/sources.md
      - Programmes:
          - reference/programmes.md
          - reference/contracts.md
          - reference/books.md
          - reference/spreadsheets.md
          - reference/rules.md
          - reference/hedging.md
          - reference/futures.md
      - Results and risk:
          - reference/queries.md
          - reference/reports.md
          - reference/risk.md
          - reference/stress.md
          - reference/serve.md
      - Research:
          - reference/pricing.md
          - reference/sweep.md
          - reference/simulation.md
          - reference/python.md
          - reference/strategies.md
      - Operations:
          - reference/daily.md
          - reference/statements.md
          - reference/storage.md
  - Explanation:
      - explanation/method.md
      - explanation/results.md
      - explanation/validation.md
      - explanation/ledger.md
      - explanation/smile.md
      - explanation/model-risk.md
      - explanation/reconstruction.md
      - explanation/papers.md
      - explanation/performance.md
      - explanation/architecture.md
