"""Magnetic resonance imaging: its operator and its data."""
