"""Computed tomography: its geometries, operators, data, measured scans and their reconstruction."""
