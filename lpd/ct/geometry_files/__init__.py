"""Files that place the rays: geometries, vectors, angles and shifts."""
