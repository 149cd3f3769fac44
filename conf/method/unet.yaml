name: unet
width: 64
levels: 4
filter: hann # of the FBP that it starts from
