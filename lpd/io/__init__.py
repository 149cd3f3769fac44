"""Scan, sinogram, image and model files."""
