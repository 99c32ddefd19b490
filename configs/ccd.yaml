# A CCD or CMOS frame with stars in it, and no PSF at hand.
#   deconv run frame.fits -c configs/ccd.yaml
psf:
  source: stars       # from the frame's own stars; with none, try moffat:FWHM
noise:
  model: poisson      # photon noise plus read noise
  gain: auto          # the header's value if the pixels agree with it, else measured
  saturation: auto    # a saturated star is fitted by its wings
  outliers: true      # hot pixels and cosmic rays are left out
output:
  resolution: 2.5     # every source through one Gaussian beam of this FWHM, in pixels; about 0.6 of the seeing
