"""Tuning on validation data, and the test."""
