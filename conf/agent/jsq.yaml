_target_: routing_rl.JoinShortestQueue
name: jsq
tie_break: first  # first | random | fastest
counts: null  # under a polled view: polled | own | corrected
