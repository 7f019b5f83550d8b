_target_: routing_rl.NNS
name: nns
discount: 1.0        # per decision; 1 minimises the long-run average cost
trace_decay: 0.9
paired: true         # learn from the difference of two copies on the same traffic
first_regret: 0.1    # share of the average cost that exploration may add at first
last_regret: 0.01    # and after anneal_rounds
anneal_rounds: 12
batch: 512           # trajectories side by side; fewer past 16 servers
width: 64
value: null          # or {_target_: module.Class}, to replace the built-in network
learning_rate: 0.01  # of Adam at first; it falls to a tenth
gradient_steps: 24   # per update
