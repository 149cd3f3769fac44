# The paper's human geometry. Lengths are mm; angles is a count or a list of radians.
file: null # a geometry YAML file, which replaces the keys below
beam: fan
image_shape: [512, 512]
pixel_size: 0.5
angles: 1000
detector_count: 1000
detector_spacing: 0.72
detector_offset: 0.0
source_distance: 500.0
detector_distance: 500.0
