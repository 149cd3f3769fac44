"""Phantoms, the slice store and DataModules."""
