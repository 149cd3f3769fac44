# @package _global_
# Learned Primal-Dual on LoDoPaB-CT, with DIVal's width, start, optimiser and length (ten epochs).
defaults:
  - override /data: lodopab
  - override /method: primal_dual

method:
  width: 64
  start: fbp
recipe:
  steps: 358200
  lr: 1.0e-4
  reuse: 1
trainer:
  val_check_interval: 5000
