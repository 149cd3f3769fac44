"""What a reconstruction writes: the volume in each format, its preview and its record."""
