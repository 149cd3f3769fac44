# The paper's human geometry. Lengths are mm.
file: null # a geometry YAML file, which replaces the keys below
beam: fan
image_shape: [512, 512]
pixel_size: 0.5
angles: 1000 # a count of midpoints, or a list
arc: null # the range that a count is spread over, for limited angles
angle_unit: null # degrees or radians; a list is radians by default
detector_count: 1000
detector_spacing: 0.72
detector_offset: 0.0
source_distance: 500.0
detector_distance: 500.0
detector: flat # or curved
centre: null # [x, y] of the image
