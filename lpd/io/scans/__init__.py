"""Finds CT series in what people download, and writes them to a slice store."""
