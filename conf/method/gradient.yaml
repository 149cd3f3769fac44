name: gradient
iterations: 10
memory_channels: 5
width: 32
