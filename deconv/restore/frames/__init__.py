"""A frame as a fit sees it: its weighted pixels, and its place against the first."""
