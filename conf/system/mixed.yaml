defaults:
  - paper
  - _self_

name: mixed
arrival_rate: 25.6
service_rates: [4.0, 4.0, 1.0, 1.0, 0.5, 0.5]
slots: [1, 1, 4, 4, 16, 16]
groups: [0, 0, 1, 1, 2, 2]
