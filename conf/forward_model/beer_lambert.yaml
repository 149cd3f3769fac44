name: beer_lambert
mu: ${oc.select:data.mu,0.02} # attenuation per mm at image value 1
photons: ${oc.select:data.photons,10000} # an empty cell counts as one photon in logarithms
