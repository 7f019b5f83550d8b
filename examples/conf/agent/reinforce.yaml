_target_: examples.reinforce.Reinforce
name: reinforce
learning_rate: 0.05
discount: 0.95
