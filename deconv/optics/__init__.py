"""The physics: pupils, Zernike modes, turbulence and diffraction."""
