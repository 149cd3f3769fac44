# @package _global_
# From the authors' step lengths, a short run never finds the long steps that work best.
method:
  sigma: 2
  tau: 100
  theta: 8
recipe:
  batch_size: 1
  iterate_loss: 0
  slope_rate: 3
