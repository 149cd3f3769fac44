name: primal
iterations: 10
primal_channels: 5
width: 32
start: ${oc.select:data.start,zero} # or fbp
