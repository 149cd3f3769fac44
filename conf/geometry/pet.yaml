# A ring's lines of response, sorted into parallel views. Lengths are mm.
defaults:
  - parallel
  - _self_

image_shape:
  - ${oc.select:data.size,64}
  - ${oc.select:data.size,64}
pixel_size: 4.0
angles: ${oc.select:data.size,64}
detector_count: ${oc.select:data.size,64}
detector_spacing: 5.66 # so that every view sees the image's corners
