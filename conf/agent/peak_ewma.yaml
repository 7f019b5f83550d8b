_target_: routing_rl.PeakEWMA
name: peak_ewma
decay: 10.0  # the time constant of the latencies
counts: null  # under a polled view: polled | own | corrected
