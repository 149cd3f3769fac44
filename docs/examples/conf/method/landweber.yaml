_target_: deblur.Landweber
iterations: 8
