site_name: jaxuis
site_description: Unbiased importance sampling in JAX
site_dir: build/site
strict: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: readthedocs
extra_css: [site.css]

hooks: [docs/links.py]
exclude_docs: |
  *.py
  __pycache__

nav:
  - index.md
  - Tutorials:
      - installation.md
      - first_steps.md
      - many.md
      - intervals.md
      - integrate.md
      - design.md
      - mixed.md
      - reporting.md
      - hierarchical.md
      - marginal.md
      - leave_one_out.md
  - Guides:
      - choosing.md
      - numpyro.md
      - evidence.md
      - gradients.md
      - state_space.md
      - reach.md
      - quasi_random.md
      - samplers.md
      - diagnostics.md
      - performance.md
  - Method:
      - method.md
      - experiments.md
      - code.md
  - Reference:
      - reference/index.md
      - reference/many.md
      - reference/one.md
      - reference/estimators.md
      - reference/replicates.md
      - reference/proposals.md
      - reference/kernels.md
      - reference/diagnostics.md
      - reference/integrations.md
      - reference/statuses.md

markdown_extensions:
  - admonition
  - pymdownx.highlight:
      use_pygments: false
  - pymdownx.superfences
  # Formulas become MathML as the site is built, so a page loads no script for them.
  - l2m4m:LaTeX2MathMLExtension
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: true
            separate_signature: true
            members_order: source
            docstring_section_style: list
            # Otherwise each line under "Returns" is shown as a result of its own.
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
