defaults:
  - heavy
  - _self_

name: sized
work:
  kind: lognormal
  cv: 2.0
view:
  sizes: true
