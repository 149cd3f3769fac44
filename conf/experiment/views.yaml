# @package _global_
# Quality against the number of views.
defaults:
  - override /recipe: quick

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: fbp,tv,primal_dual
      geometry.angles: 10,20,30,60
