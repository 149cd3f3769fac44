# @package _global_
defaults:
  - override /geometry: lodopab

data:
  name: lodopab
  path: data/lodopab # the unzipped download, or a part of it
  val_count: 32 # at most; null takes all
  test_count: null
  batch_size: 1
  downscale: 1
  workers: 0
