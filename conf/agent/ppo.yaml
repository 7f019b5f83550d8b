_target_: routing_rl.PPO
name: ppo
discount: 1.0        # per decision; 1 minimises the long-run average cost
trace_decay: 0.95    # lambda of the advantage estimates
paired: true         # take advantages from the difference of two copies on the same traffic
first_regret: 0.15   # sets how soft the first policy is
anneal_rounds: 12
batch: 512           # scales the decisions in an update
width: 32
learning_rate: 0.04  # of Adam at first; it falls to a fifth
gradient_steps: 16   # per update at the most; a quarter of it on small systems of the paper's model
clip: 0.3
