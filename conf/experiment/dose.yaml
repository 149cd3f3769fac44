# @package _global_
# Quality against dose, on slices at a quarter of their size.
defaults:
  - override /data: mayo
  - override /recipe: quick

data:
  downscale: 4

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: fbp,tv,primal_dual
      data.photons: 1000,3000,10000,30000
