# @package _global_
defaults:
  - override /system: polled
  - override /cost: linear
