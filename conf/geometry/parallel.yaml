# The paper's ellipse geometry. Lengths are mm; angles is a count or a list of radians.
file: null # a geometry YAML file, which replaces the keys below
beam: parallel
image_shape: [128, 128]
pixel_size: 1.0
angles: 30
detector_count: 182
detector_spacing: 0.9946
detector_offset: 0.0
