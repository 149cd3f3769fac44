"""Model files, run folders, volumes, and the containers that scans come in."""
