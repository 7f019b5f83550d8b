# @package _global_
defaults:
  - override /system: sized
  - override /cost: linear
