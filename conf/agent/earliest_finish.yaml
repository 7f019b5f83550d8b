_target_: routing_rl.EarliestFinish
name: earliest_finish
counts: null  # under a polled view: polled | own | corrected
