# @package _global_
# Random phantoms in 3D.
defaults:
  - override /geometry: cone

data:
  name: ellipsoids
  noise_level: 0.05 # sigma over the clean data's mean magnitude
  train_noise_level: null # [low, high]: each training volume draws its own
  val_count: 4
  test_count: 16
  draws: 1 # noise draws of each test volume
  batch_size: 1
  downscale: 1 # divides voxels, views and detector pixels
  refine: 1 # simulates data on a grid this many times finer
  workers: 0
