_target_: examples.own.entropy_basis
