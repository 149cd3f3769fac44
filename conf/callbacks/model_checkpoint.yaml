# Keeps checkpoints/best.ckpt in the run's folder, which weights= and lpd.load open.
model_checkpoint:
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  monitor: val_psnr
  mode: max
  filename: best
