_target_: routing_rl.PowerOfD
name: power_of_d
d: 2
counts: null  # under a polled view: polled | own | corrected
