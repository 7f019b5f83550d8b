defaults:
  - nns
  - _self_

name: deep
value:
  _target_: examples.own.DeepValue
  width: 32
