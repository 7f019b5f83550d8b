_target_: routing_rl.ShortestExpectedDelay
name: sed
tie_break: fastest  # first | random | fastest
