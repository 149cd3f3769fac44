# Ours, not the paper's: one network for any geometry. Train it with data=varied.
name: general
iterations: 6 # on each grid, from coarse to fine
memory_channels: 10
width: 32
weighted: true # also back-projects the residual with each ray weighted by its noise
reach: 0 # how many slices away one layer looks; train more than 0 with data.slabs
brisk: false # true halves the steps on all grids but the first, for large scans with dense views
restores: false # true ends with a step that gives back the faint detail that the data prove
one_geometry: false # true for weights that you specialise: lpd reconstruct then refuses other scans
