# @package _global_
# How many memory channels are worth having?
defaults:
  - override /recipe: quick

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.primal_channels: 1,2,5
      method.dual_channels: 1,5
