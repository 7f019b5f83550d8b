# @package _global_
defaults:
  - override /system: trace
  - override /cost: linear

system:
  name: day_night
  path: example:day_night
  work_column: work
  load: 0.7
