# Arguments of Lightning's Trainer. Any other can be set too: trainer.num_nodes=2.
max_steps: ${recipe.steps} # also the length of the learning-rate schedule
precision: ${recipe.precision}
accelerator: auto
devices: 1
strategy: auto
gradient_clip_val: 1.0
val_check_interval: 500
log_every_n_steps: 10
limit_val_batches: null
limit_test_batches: null
