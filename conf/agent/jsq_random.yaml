_target_: routing_rl.JoinShortestQueue
name: jsq_random
tie_break: random  # first | random | fastest
counts: null  # under a polled view: polled | own | corrected
