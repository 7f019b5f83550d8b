defaults:
  - paper
  - _self_

name: two
arrival_rate: 4.8
service_rates: [1.0, 5.0]
