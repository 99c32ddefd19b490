"""What is measured of each frame before it is solved: its refined PSF and its place."""
