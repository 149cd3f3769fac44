"""Small helpers that know nothing of tomography."""
