# A planet, the Moon or a satellite: a bright, extended object.
#   deconv run saturn.fits --psf star.fits -c configs/planet.yaml
prior:
  name: smooth-tv   # keeps the limb sharp and the disc smooth
  smoothness: 3     # multiplies the alpha that is found; raise it if speckle remains
noise:
  saturation: null  # a flat, bright disc is not a clipped one
