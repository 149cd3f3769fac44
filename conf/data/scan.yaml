# One measured scan and no reference: some views go in, and others have to be predicted.
name: scan
path: null # a file, folder or glob, as for lpd reconstruct
val_count: 8 # slices
test_count: 8
batch_size: 1
workers: 0
# The flags of lpd reconstruct. They, not geometry.*, describe the scan.
geometry: null
size: null
pixel_size: null
beam: null
angles: null
angle_unit: null
detector: null
detector_spacing: null
detector_offset: null
source_distance: null
detector_distance: null
axis: null
key: null
layout: null
input: null
photons: null
flats: null
darks: null
rings: false
no_repair: false
slices: null
views: null
bin: 1
source_detector_distance: null
direction: null
roll: null
shifts: null
flux: null
hardening: null
paganin: null
metal: null
scatter: null
bin_rows: null
view_range: null
feed: null
tilt: null
slant: null
centre: null
row_spacing: null
row_offset: null
