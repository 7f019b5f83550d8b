_target_: routing_rl.JoinShortestQueue
name: jsq
tie_break: first  # first | random | fastest
