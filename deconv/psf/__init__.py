"""The PSF as data: cleaning, centring, resampling, and measuring it on stars."""
