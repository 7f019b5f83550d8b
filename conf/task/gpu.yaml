# @package _global_
defaults:
  - override /system: gpu
  - override /cost: linear
