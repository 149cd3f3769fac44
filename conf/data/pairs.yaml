# Measured sinograms with reference images. geometry.* must describe the scanner.
name: pairs
path: null # a file with `sinogram` and `image`, or a folder with subfolders of those names
image_path: null # the images' folder, if path is the sinograms' own
turn: none # applied to the images: flipud, fliplr, transpose, antitranspose, rot90, rot180, rot270
scale: 1.0 # multiplies the sinograms
check: true # that the pairs fit the geometry
val_share: 0.1
test_share: 0.1
val_count: 32 # at most; null takes all
test_count: null
batch_size: ${recipe.batch_size}
downscale: 1
workers: 0
