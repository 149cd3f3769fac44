name: primal_dual
iterations: 10
primal_channels: 5
dual_channels: 5
width: 32
start: zero # or fbp
