name: paper
steps: 100000
batch_size: 5 # for ellipses; slices come one at a time
reuse: 10 # steps in a row on each batch
loss: mse # mse, log_mse, l1 or ssim
optimizer: adam
lr: 1.0e-3
betas: [0.9, 0.99]
schedule: cosine # or linear; both end at zero
warmup_steps: 0
init_gain: 1.0 # scales each block's last layer before training
precision: 32-true
compile: false
