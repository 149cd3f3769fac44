# A small cone beam on a circle, with few views. Lengths are mm.
file: null # a geometry YAML file, which replaces the keys below
beam: cone
image_shape: [64, 64, 64] # slices, rows, columns
pixel_size: 1.0
angles: 30 # a count of midpoints, or a list
arc: null # the range that a count is spread over, for limited angles
angle_unit: null # degrees or radians; a list is radians by default
detector_shape: [84, 96] # rows, cells
detector_spacing: 2.0
detector_offset: 0.0
source_distance: 200.0
detector_distance: 200.0
detector: flat # or curved
feed: 0.0 # the rise in a turn
tilt: 0.0 # degrees, for laminography
slant: 0.0 # degrees
centre: null # [x, y, z] of the volume
