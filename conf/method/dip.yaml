# The deep image prior: a network that is fitted to each scan alone.
name: dip
iterations: null # tuned on validation data unless given
width: 16
lr: 0.01
