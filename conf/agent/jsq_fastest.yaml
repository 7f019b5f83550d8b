_target_: routing_rl.JoinShortestQueue
name: jsq_fastest
tie_break: fastest  # first | random | fastest
counts: null  # under a polled view: polled | own | corrected
