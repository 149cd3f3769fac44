name: mlem
iterations: null # tuned on validation data unless given
smoothing: null # the sigma of a Gaussian in pixels, likewise
subsets: 1 # More make it OSEM.
