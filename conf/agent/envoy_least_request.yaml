_target_: routing_rl.EnvoyLeastRequest
name: envoy_least_request
weights: null  # one per server; null: the capacities
counts: null  # under a polled view: polled | own | corrected
