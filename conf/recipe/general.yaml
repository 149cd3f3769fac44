# For method=general on data=varied.
defaults:
  - fast
  - _self_

name: general
batch_size: 1
lr: 2.5e-3
iterate_loss: 0.5
init_gain: 0.5
