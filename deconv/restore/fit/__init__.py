"""One fit of points and extended light to frames, and the image that it makes."""
