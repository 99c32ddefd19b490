# A planet, the Moon or a satellite: a bright, extended object. See docs/planets.md.
# The PSF is measured on the limb. One that is given, as here, is refined on it:
#   deconv run saturn.fits --psf star.fits -c configs/planet.yaml
psf:
  source: limb      # --psf replaces it, as it must for an object that is no disc
  refine: true      # a star that was taken at another time had another PSF
prior:
  name: edges       # keeps the limb sharp and the disc smooth
  points: false     # a small moon is a disc, not a star
  smoothness: 1     # multiplies the alpha that is found; raise it if speckle remains
noise:
  saturation: null  # a flat, bright disc is not a clipped one
