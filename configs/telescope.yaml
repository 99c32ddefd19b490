# A PSF computed from the optics, for a telescope at its diffraction limit.
#   deconv psf -c configs/telescope.yaml -o psf.fits
#   deconv run frame.fits -c configs/telescope.yaml
optics:
  diameter: 2.4 m
  obstruction: 0.33            # or `pupil: FILE`
  wavelength: 814 nm
  pixel_scale: 0.025 arcsec    # leave this out to take it from the WCS
  zernike: {4: 0.1, 11: 0.05}  # Noll index: radians rms; or `phase: FILE`
