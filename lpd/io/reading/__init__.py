"""Users' arrays, images and text, opened with limits. `scans` gives them their meaning."""
