"""CT's DataModules, and the phantoms and slices that they scan."""
