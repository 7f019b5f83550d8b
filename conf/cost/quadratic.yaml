_target_: routing_rl.QuadraticCost
weights: null  # one per server
