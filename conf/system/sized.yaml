defaults:
  - paper
  - _self_

name: sized
arrival_rate: 6.4
work:
  kind: lognormal
  cv: 2.0
view:
  sizes: true
