defaults:
  - paper
  - _self_

name: heavy
arrival_rate: 6.4
