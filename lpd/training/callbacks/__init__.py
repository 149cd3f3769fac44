"""What Lightning calls during a run: checkpoints, progress, curves and dashboards."""
