_target_: routing_rl.WeightedRoundRobin
name: weighted_round_robin
weights: null  # one per server; null: the capacities
