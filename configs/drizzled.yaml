# A drizzled or stacked image, sky subtracted, with its weight map in a second file.
#   deconv run galaxy.fits --psf star.fits -c configs/drizzled.yaml
noise:
  model: gaussian            # after stacking, no gain describes the pixels
  weight: "{stem}_wht.fits"  # inverse variance up to a factor; use `error` for an rms map
  outliers: false            # stacking has removed the cosmic rays
  saturation: null
