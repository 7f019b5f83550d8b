# @package _global_
defaults:
  - override /system: sidecars
  - override /cost: linear
