"""Operators and their geometries."""
