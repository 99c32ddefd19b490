"""FITS files to and from frames."""
