name: fast
steps: 20000
batch_size: 2
reuse: 1
loss: log_mse
optimizer: soap
lr: 3.0e-3
betas: [0.95, 0.99]
schedule: linear
warmup_steps: 50
init_gain: 0.1
precision: bf16-mixed
compile: true
