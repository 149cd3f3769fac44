"""Corrections of one `(views, cells)` slice, one file each. They leave a flawless one alone."""
