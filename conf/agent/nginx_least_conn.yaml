_target_: routing_rl.NginxLeastConn
name: nginx_least_conn
weights: null  # one per server; null: the capacities
counts: null  # under a polled view: polled | own | corrected
tie_break: null  # turns, as the balancer does; or random
