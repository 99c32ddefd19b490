# Classical Richardson-Lucy, to compare with other software.
#   deconv run frame.fits --psf psf.fits -c configs/richardson-lucy.yaml
solver:
  name: rl
stop:
  iterations: 50    # leave this out, and cross-validation chooses the number
