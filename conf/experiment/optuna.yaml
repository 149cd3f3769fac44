# @package _global_
# Searches for the best validation PSNR. It needs the optuna extra.
defaults:
  - override /recipe: quick
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: maximize
    n_trials: 12
    n_jobs: 1
    sampler:
      seed: 0
      n_startup_trials: 4
    params:
      recipe.lr: tag(log, interval(3e-4, 2e-2))
