"""One file a correction. Each takes a sinogram `(views, cells)`, and leaves a flawless one alone."""
