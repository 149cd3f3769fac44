# @package _global_
# Does starting from FBP help?
defaults:
  - override /recipe: quick

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method.start: zero,fbp
      seed: 0,1,2
