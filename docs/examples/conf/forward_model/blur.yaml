_target_: deblur.Blur
size: 5
