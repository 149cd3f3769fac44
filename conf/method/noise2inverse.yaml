# Learns from the noisy views alone. It has its own objective, so recipe.loss is not used.
name: noise2inverse
parts: 4 # that the views are dealt into
width: 16
levels: 3
filter: ramp
