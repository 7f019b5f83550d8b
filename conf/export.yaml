defaults:
  - command
  - _self_

run: null
out: null  # null: policy.json or policy.pt2 in the run's folder
overwrite: false
trust: false

hydra:
  help:
    header: |
      Write a learned policy for a dispatcher: JSON for a linear one, torch.export for a network.

        python -m routing_rl.export run=RUN
