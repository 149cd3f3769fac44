# Ours, not the paper's: Learned Primal-Dual preconditioned with the ramp filter.
name: primal_dual_fbp
iterations: 10
primal_channels: 5
dual_channels: 5
width: 32
