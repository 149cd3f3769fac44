# @package _global_
# The paper's Table 2: its five rows are among these eight.
defaults:
  - override /data: mayo
  - override /recipe: fast
  - override /experiment/per_method: ${method}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: fbp,tv,unet,primal_dual
      forward_model: linear,beer_lambert
