# @package _global_
# The rate of the runs in docs/results.md.
recipe:
  lr: 1.0e-3
