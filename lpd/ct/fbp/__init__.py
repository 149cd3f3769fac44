"""Filtered back-projection: filters, redundancy weights and the back-projector."""
