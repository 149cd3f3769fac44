name: pdhg
iterations: 10
width: 32
# Where the learned step lengths start.
sigma: 0.5
tau: 0.5
theta: 1.0
