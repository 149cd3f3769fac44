"""Positron emission tomography: its operator and its data."""
