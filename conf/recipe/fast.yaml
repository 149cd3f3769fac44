name: fast
steps: 15000
batch_size: 2 # 1 scores higher for the same samples, but takes longer
reuse: 1
loss: log_mse
optimizer: soap
lr: 6.0e-3
bias_rate: 0.03
slope_rate: 0.5
weight_decay: 0.05
iterate_loss: 0.7 # scoring the iterates too speeds up early training
betas: [0.95, 0.99]
schedule: linear
warmup_steps: 50
init_gain: 0.1
precision: bf16-mixed
compile: true
