name: unet
width: 64
levels: 4
