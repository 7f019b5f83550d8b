defaults:
  - paper
  - _self_

name: sidecars
arrival_rate: 64.0
service_rates: [1.0, 1.0, 1.0, 1.0, 2.0, 2.0, 2.0, 2.0]
slots: [4, 4, 4, 4, 8, 8, 8, 8]
groups: [0, 0, 0, 0, 1, 1, 1, 1]
work:
  kind: lognormal
  cv: 2.0
view:
  kind: own
  dispatchers: 8
