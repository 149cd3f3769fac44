early_stopping:
  _target_: pytorch_lightning.callbacks.EarlyStopping
  monitor: val_psnr
  mode: max
  patience: 5 # validations
