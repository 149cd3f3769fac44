# LoDoPaB-CT's. Lengths are mm.
file: null
beam: parallel
image_shape: [362, 362]
pixel_size: 0.7182320441988951 # 260 / 362
angles: 1000
detector_count: 513
detector_spacing: 0.716755411729054 # the image's diagonal over 513
detector_offset: 0.0
