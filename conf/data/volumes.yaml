# @package _global_
# Windows of TIFF, NIfTI, Zarr or .npy volumes, from which measurements are simulated.
defaults:
  - override /geometry: cone

data:
  name: volumes
  path: null # a volume, or a folder of them
  range: null # [low, high], which become 0 and 1; by default each volume's own
  noise: gaussian # or poisson
  noise_level: 0.05 # Gaussian: sigma over the clean data's mean magnitude
  photons: 10000 # Poisson: per detector cell in the open beam
  train_noise_level: null # [low, high]: each training window draws its own
  train_photons: null # [low, high]: each training window draws its own dose
  mu: 0.02 # Poisson: attenuation per mm at value 1
  val_share: 0.2 # of the files
  test_share: 0.2
  val_count: 4
  test_count: 16
  draws: 1 # noise draws of each test volume
  batch_size: 1
  downscale: 1 # divides voxels, views and detector pixels
  refine: 1 # simulates data on a grid this many times finer
  workers: 0
