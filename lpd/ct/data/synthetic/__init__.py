"""Random objects and random scanners."""
