defaults:
  - command
  - _self_

runs: null  # a folder with runs below it

hydra:
  help:
    header: |
      Compare runs: print the tables, and write DIR/report/ with index.html, CSV, Markdown and LaTeX.

        python -m routing_rl.compare runs=DIR
