# @package _global_
defaults:
  - override /system: web
  - override /cost: linear
