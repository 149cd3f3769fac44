# @package _global_
# The network never sees the data, so it cannot recover what a window takes away.
method:
  filter: ramp
recipe:
  lr: 1.0e-3
