_target_: routing_rl.LogCost
weights: null  # one per server
