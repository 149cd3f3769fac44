# @package _global_
# The network cannot recover what a window takes away. At a low dose, Hann is the better start.
method:
  filter: ramp
