"""Measured projections: a reader gives frames, corrections clean them, and a Scan holds them."""
