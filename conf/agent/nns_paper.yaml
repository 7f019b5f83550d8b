_target_: routing_rl.PaperNNS
name: nns_paper
discount: 0.95     # per epoch
temperature: 0.01
steps: 50000       # the paper's experiment takes 3 million
round_steps: 2500  # epochs between two points of the learning curve
start_length: 5    # initial queues are uniform from 0 to this
charge_next: true  # charge a holding time at the next state's cost
runs: 1            # independent runs side by side; the first is scored
width: 64
learning_rate: 0.001
