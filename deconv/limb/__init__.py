"""The PSF from the edge of a disc: a planet, a moon, the Sun, or a dark disc in transit."""
