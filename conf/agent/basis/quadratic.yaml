_target_: routing_rl.PowerBasis
exponents: [1.0, 2.0]
constant: 0.0  # added to the first function
