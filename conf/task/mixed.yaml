# @package _global_
defaults:
  - override /system: mixed
  - override /cost: linear
