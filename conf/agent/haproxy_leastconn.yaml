_target_: routing_rl.HAProxyLeastConn
name: haproxy_leastconn
weights: null  # one per server; null: the capacities
counts: null  # under a polled view: polled | own | corrected
tie_break: null  # turns, as the balancer does; or random
