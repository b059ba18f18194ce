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

nav:
  - index.md
  - first_steps.md
  - choosing.md
  - Uses:
      - many.md
      - mixed.md
      - leave_one_out.md
      - numpyro.md
      - evidence.md
      - gradients.md
      - state_space.md
  - Proposals:
      - reach.md
      - quasi_random.md
      - samplers.md
  - Checks and figures:
      - diagnostics.md
      - performance.md
      - experiments.md
  - Look-up:
      - method.md
      - interface.md
      - reference.md
      - code.md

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
            show_source: false
            separate_signature: true
            members_order: alphabetical
