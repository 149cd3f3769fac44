"""From a user's sinogram file to images: what `lpd.reconstruct` does."""
