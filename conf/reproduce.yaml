defaults:
  - command
  - _self_

out: outputs/${now:%Y-%m-%d_%H-%M-%S-%f}_paper
quick: false      # a small version of everything, which takes seconds and shows nothing
seeds: 10
time_step: null   # train and simulate the paper's agents with its fixed step of 0.1

hydra:
  help:
    header: |
      Run the paper's experiment, and make its figure and its table. It takes about 20 minutes.

        python -m routing_rl.reproduce
        python -m routing_rl.reproduce quick=true
