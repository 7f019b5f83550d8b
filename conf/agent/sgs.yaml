defaults:
  - basis: paper
  - _self_

_target_: routing_rl.SGS
name: sgs
discount: 1.0        # per decision; 1 minimises the long-run average cost
trace_decay: 0.95
paired: true         # learn from the difference of two copies on the same traffic
first_regret: 0.1    # share of the average cost that exploration may add at first
last_regret: 0.005   # and after anneal_rounds
anneal_rounds: 8
batch: 512           # trajectories side by side; fewer past 16 servers
floor: 0.001         # under each top weight, in units of the mean cost per decision
centring: 0.999      # share of the policy's mean gradient that the traces leave out
memory: 0.7          # share of the preconditioner that an update keeps
damping: 10.0        # weight of the present marginal values, in observations
max_divergence: 0.1  # Kullback-Leibler, between the policies after and before an update
