_target_: routing_rl.ShortestExpectedDelay
name: sed
tie_break: fastest  # first | random | fastest
counts: null  # under a polled view: polled | own | corrected
