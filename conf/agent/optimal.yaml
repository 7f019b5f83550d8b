_target_: routing_rl.Optimal
name: optimal
