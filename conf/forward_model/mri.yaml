name: mri
shape:
  - ${oc.select:data.size,96}
  - ${oc.select:data.size,96}
coils: ${oc.select:data.coils,1}
