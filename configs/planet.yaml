# A planet, the Moon or a satellite: a bright, extended object.
#   deconv run saturn.fits --psf star.fits -c configs/planet.yaml
prior:
  name: edges       # keeps the limb sharp and the disc smooth
  points: false     # a small moon is a disc, not a star
  smoothness: 1     # multiplies the alpha that is found; raise it if speckle remains
noise:
  saturation: null  # a flat, bright disc is not a clipped one
