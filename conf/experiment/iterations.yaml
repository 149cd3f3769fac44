# @package _global_
# How many unrolled iterations are worth having?
defaults:
  - override /recipe: quick

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.iterations: 1,2,5,10,20
