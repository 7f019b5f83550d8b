defaults:
  - command
  - _self_

run: null
trust: false

hydra:
  help:
    header: |
      Check the paper's assumptions, drift and convergence on a stored run; writes RUN/diagnostics/.

        python -m routing_rl.diagnose run=RUN
