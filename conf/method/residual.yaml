name: residual
iterations: 10
primal_channels: 5
width: 32
