"""One file a correction. Each takes a `(views, cells)` array, and leaves a flawless one alone."""
