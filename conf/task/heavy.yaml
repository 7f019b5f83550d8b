# @package _global_
defaults:
  - override /system: heavy
  - override /cost: linear
