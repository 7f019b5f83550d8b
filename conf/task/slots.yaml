# @package _global_
defaults:
  - override /system: paper
  - override /cost: linear

system:
  name: slots
  arrival_rate: 6.0
  service_rates: [3.0, 1.0, 0.25]
  slots: [1, 3, 8]
