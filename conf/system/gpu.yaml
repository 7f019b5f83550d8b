defaults:
  - paper
  - _self_

name: gpu
arrival_rate: 89.4
service_rates: [1.0, 1.0, 1.0, 1.0, 2.5, 2.5]
slots: [32, 32, 32, 32, 64, 64]
slowdown: [0.08, 0.08, 0.08, 0.08, 0.04, 0.04]
groups: [0, 0, 0, 0, 1, 1]
work:
  kind: lognormal
  cv: 1.5
