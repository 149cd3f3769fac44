# Needs the tensorboard extra. Events go to tensorboard/ in the run's folder.
_target_: pytorch_lightning.loggers.TensorBoardLogger
name: tensorboard
version: ""
default_hp_metric: false
