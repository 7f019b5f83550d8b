# @package _global_
defaults:
  - override /system: paper
  - override /cost: log
