defaults:
  - paper
  - _self_

name: polled
arrival_rate: 10.4
service_rates: [0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 1.0, 1.0, 1.0, 1.0, 3.0, 3.0]
groups: [0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2]
view:
  kind: polled
  period: 1.0
  dispatchers: 16
