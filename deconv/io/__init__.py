"""FITS and TIFF to and from frames. The only code that knows a header."""
