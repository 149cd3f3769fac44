# A small helix of pitch 1, with 32 views a turn. Lengths are mm.
file: null # a geometry YAML file, which replaces the keys below
beam: cone
image_shape: [64, 64, 64] # slices, rows, columns
pixel_size: 1.0
angles: 176 # a count of midpoints, or a list
arc: 1980 # the range that a count is spread over: five and a half turns
angle_unit: null # degrees or radians; a list is radians by default
detector_shape: [16, 96] # rows, cells
detector_spacing: 2.0
detector_offset: 0.0
source_distance: 200.0
detector_distance: 200.0
detector: flat # or curved
feed: 16.0 # the rise in a turn
tilt: 0.0 # degrees, for laminography
slant: 0.0 # degrees
centre: null # [x, y, z] of the volume
