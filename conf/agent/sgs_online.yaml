_target_: routing_rl.OnlineSGS
name: sgs_online
jobs: null         # to learn from; null: 100,000, or a trace's whole training part
knows_slots: true  # false: it has to find the slots out too, as a Dispatcher does
