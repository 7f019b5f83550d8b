_target_: routing_rl.PowerBasis
exponents: [0.01, 0.2, 1.0, 1.5]
constant: 1.0  # added to the first function
