# A folder of PNG, TIFF or .npy images, from which measurements are simulated.
name: images
path: null
range: null # [low, high], which become 0 and 1; by default from the training images
noise: gaussian # or poisson
noise_level: 0.05 # Gaussian: sigma over the clean sinogram's mean magnitude
photons: 10000 # Poisson: per detector cell in the open beam
train_noise_level: null # [low, high]: each training image draws its own
train_photons: null # [low, high]: each training image draws its own dose
mu: 0.02 # Poisson: attenuation per mm at image value 1
val_share: 0.1 # of the subfolders, stacks and single files
test_share: 0.1
val_count: 32 # at most; null takes all
test_count: null
draws: 1 # noise draws of each test image
batch_size: ${recipe.batch_size}
downscale: 1 # divides pixels, views and detector cells
refine: 1 # simulates data on a grid this many times finer
workers: 0
