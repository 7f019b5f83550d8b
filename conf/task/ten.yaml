# @package _global_
defaults:
  - override /system: ten
  - override /cost: linear
