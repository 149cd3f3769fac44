# @package _global_
# k-space of several coils: simulated, or from fastMRI's files.
defaults:
  - override /forward_model: mri

data:
  name: mri
  path: null # a folder of volumes, or of fastMRI's files; by default, phantoms
  val_patients: null # their files' names; by default the last ones
  test_patients: null
  size: 96 # the image's side
  coils: 8
  acceleration: 4 # one column in so many is measured
  mask: random # or even
  noise_level: 0.01 # sigma in k-space, over the image's usual top value
  start: fbp # The networks start from the operator's first image: here, the adjoint.
  val_count: 16
  test_count: null # by default 32 slices, or all of fastMRI's
  batch_size: ${recipe.batch_size}
  workers: 0
