psf:
  source: "psfs/{FILTER}.fits"
noise: {gain: 1, read_noise: 2}
background: 100
prior: {name: relative, alpha: 3e-3}
precision: float64
