name: residual
iterations: 10
primal_channels: 5
width: 32
filter: hann # of the FBP that it starts from
