"""TIFF files to and from frames."""
