name: ellipses
phantom: ellipses # or disc: a solid with holes
noise_level: 0.05 # sigma over the clean sinogram's mean magnitude
train_noise_level: null # [low, high]: each training image draws its own
test_set: shepp_logan # or held_out: more random phantoms
val_count: 32
test_count: 64 # noise draws of Shepp-Logan, or phantoms
draws: 1 # noise draws of each test image
batch_size: ${recipe.batch_size}
downscale: 1 # divides pixels, views and detector cells
refine: 1 # simulates data on a grid this many times finer
workers: 0
