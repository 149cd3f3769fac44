name: paper
steps: 100000
batch_size: 5 # for ellipses; slices come one at a time
reuse: 10 # steps in a row on each batch
loss: mse # mse, log_mse, l1, ssim, or module.function of (images, truth)
optimizer: adam
lr: 1.0e-3
bias_rate: 1.0 # relative to lr
slope_rate: 1.0 # relative to lr, for PReLU slopes and step lengths
weight_decay: 0.0
iterate_loss: 0.0 # weight of the loss on earlier iterates, fading to zero
betas: [0.9, 0.99]
schedule: cosine # or linear; both end at zero
warmup_steps: 0
init_gain: 1.0 # scales each block's last layer before training
precision: 32-true
compile: false
