"""Builds a run's data, model and Trainer from its settings. `training.job` joins them."""
