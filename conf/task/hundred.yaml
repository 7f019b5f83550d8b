# @package _global_
defaults:
  - override /system: hundred
  - override /cost: linear
