# Settings for a night of frames. Paths are relative to this file.
psf:
  source: "psfs/{FILTER}.fits"  # from each frame's header; "{stem}_psf.fits" goes by its name
noise:
  model: auto
  outliers: true
stop:
  max_seconds: 600              # no frame's final solve holds up the rest for longer
