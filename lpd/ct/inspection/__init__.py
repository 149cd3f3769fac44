"""`lpd inspect`: a scan's facts and findings, as text and as a page."""
