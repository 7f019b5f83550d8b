defaults:
  - agent: jsq
  - system: paper
  - cost: log
  - run
  - _self_

run: null  # the folder of a stored policy, whose settings then replace the defaults

hydra:
  help:
    header: |
      Score a stored policy or a rule beside the baselines. A trace is replayed whole.

        python -m routing_rl.evaluate run=RUN system.arrival_rate=6
        python -m routing_rl.evaluate agent=sed system=heavy cost=linear
