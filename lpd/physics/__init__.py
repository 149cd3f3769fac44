"""Geometries, the ray transform, forward models, noise and FBP."""
