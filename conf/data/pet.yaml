# @package _global_
# Simulated emission counts.
defaults:
  - override /forward_model: pet
  - override /geometry: pet

data:
  name: pet
  path: null # a folder of volumes; by default, phantoms
  val_patients: null # their files' names; by default the last ones
  test_patients: null
  size: 64 # the image's side
  counts: 200000 # true coincidences in a slice
  background: 0.3 # scatter and randoms, over those
  start: fbp # The networks start from the operator's first image: here, 20 steps of MLEM.
  val_count: 16
  test_count: 32
  batch_size: ${recipe.batch_size}
  workers: 0
