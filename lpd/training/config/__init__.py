"""From Hydra's command line to a run's settled and checked settings."""
