defaults:
  - paper
  - _self_

name: medium
arrival_rate: 4.0
