_target_: routing_rl.RandomSplit
name: random_split
