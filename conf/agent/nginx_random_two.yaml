_target_: routing_rl.NginxRandomTwo
name: nginx_random_two
weights: null  # one per server; null: the capacities
counts: null  # under a polled view: polled | own | corrected
