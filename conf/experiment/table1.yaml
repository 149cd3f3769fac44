# @package _global_
# The paper's Table 1, with our variant added.
defaults:
  - override /recipe: fast
  - override /experiment/per_method: ${method}
  - override /experiment/few_views: ${method}

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: fbp,tv,unet,residual,gradient,pdhg,primal,primal_dual,primal_dual_fbp
