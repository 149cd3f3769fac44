# @package _global_
# Wide layers need a lower rate.
recipe:
  lr: 1.0e-3
