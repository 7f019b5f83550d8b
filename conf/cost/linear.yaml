_target_: routing_rl.LinearCost
weights: null  # one per server
