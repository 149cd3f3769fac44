name: pdhg
iterations: 10
width: 32
