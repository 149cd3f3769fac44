"""Scores of images, and the statistics that compare them."""
