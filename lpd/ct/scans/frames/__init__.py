"""Corrections that are defined on whole frames, one file each."""
