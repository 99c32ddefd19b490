"""Pupils, Zernike modes, turbulence and PSFs."""
