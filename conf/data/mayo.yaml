# @package _global_
defaults:
  - override /geometry: fan

data:
  name: mayo
  path: data/mayo.h5
  photons: 10000 # per detector cell in the open beam
  train_photons: null # [low, high]: each training image draws its own dose
  mu: 0.02 # water's attenuation per mm
  val_patients: null # by default the last name that is not tested
  test_patients: null # by default L286, or else the last name
  val_count: 4 # evenly spaced slices; null takes all
  test_count: null
  draws: 1 # noise draws of each test image
  batch_size: 1
  downscale: 1 # divides pixels, views and detector cells
  crop: false # trains on windows of the slices instead of shrinking them
  objects: 0.0 # the share of training images that are synthetic objects
  refine: 1 # simulates data on a grid this many times finer
  workers: 0
