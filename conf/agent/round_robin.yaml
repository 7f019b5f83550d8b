_target_: routing_rl.RoundRobin
name: round_robin
