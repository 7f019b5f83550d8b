_target_: routing_rl.TailCost
quantile: 0.99  # of the response times
