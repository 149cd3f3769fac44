"""A scan through a model, slab by slab: what `lpd reconstruct` does."""
