# The paper's ellipse geometry. Lengths are mm.
file: null # a geometry YAML file, which replaces the keys below
beam: parallel
image_shape: [128, 128]
pixel_size: 1.0
angles: 30 # a count of midpoints, or a list
arc: null # the range that a count is spread over, for limited angles
angle_unit: null # degrees or radians; a list is radians by default
detector_count: 182
detector_spacing: 0.9946
detector_offset: 0.0
centre: null # [x, y] of the image
