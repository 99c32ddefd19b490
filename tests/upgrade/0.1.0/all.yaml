# Settings for deconv, with their defaults. Keep the lines that you change.
# Paths are relative to this file.

# Where the blur comes from.
psf:
  # A file or a template such as psfs/{FILTER}.fits, gaussian:FWHM, moffat:FWHM[,BETA] (pixels), or
  # stars; null: from optics.
  source: null
  # The origin in a PSF file: auto, middle (index n//2) or [y, x].
  centre: auto
  # PSF pixels per image pixel; auto: from the header (OVERSAMP, or the two pixel scales), else 1.
  oversample: auto
  # [ny, nx]: the file is a cube of PSFs, row by row, each at the centre of its cell.
  grid: null

# The pupil and phase that make the PSF when psf.source is null.
optics:
  # Amplitude file; null: an annulus.
  pupil: null
  # Inner diameter of the annulus over its outer diameter.
  obstruction: 0.0
  # Phase or optical path file.
  phase: null
  # Unit of the phase file; auto: its BUNIT, else rad. Takes auto, rad, waves, nm, um or m.
  phase_unit: auto
  # Aberrations as {Noll index: radians rms}.
  zernike: {}
  # Outer diameter with its unit, such as "2.4 m".
  diameter: null
  # Wavelength with its unit, such as "525 nm".
  wavelength: null
  # Angle of a pixel, such as "0.055 arcsec"; null: from the WCS.
  pixel_scale: null
  # Pixels per lambda/D, in place of the three above; with none of them, 2.
  sampling: null

# How much each pixel is trusted.
noise:
  # The likelihood; poisson is photon noise plus read noise. Takes auto, gaussian or poisson.
  model: auto
  # gaussian: the standard deviation, in image units.
  sigma: auto
  # poisson: electrons per image unit.
  gain: auto
  # poisson: in electrons. For a sky-subtracted frame it includes the noise of the sky.
  read_noise: auto
  # An extension or a file of variances; auto: a plane that the input has; null: ignore those.
  variance: auto
  # An extension or a file of standard deviations, in place of variance.
  error: null
  # An extension or a file of inverse variances, in place of variance.
  weight: null
  # An extension or a file in which non-zero is bad; auto: a plane that the input has; null: none.
  mask: auto
  # The sum of the mask bits that mean bad; null: all but those that the header says are harmless.
  bad_bits: null
  # Pixels at or above this level get weight zero; auto: from the header or the pixels; null: none.
  saturation: auto
  # Find hot pixels and cosmic rays, and give them weight zero.
  outliers: true

# The sky under the object: auto, a number in image units, or a file.
background: auto

# free: the scene goes on past the edge; periodic: it wraps round.
boundary: free

# What is assumed of the object.
prior:
  # The penalty R(f); auto picks the one that best predicts hidden pixels. Takes auto, none,
  # identity, laplacian, curvature, relative, log, two-part, smooth-tv, tv, tpv, l1 or entropy.
  name: auto
  # The weight of the prior: a number, or the rule that chooses it. Takes auto, cv, discrepancy,
  # gcv, upre, l-curve or a number (at least 0).
  alpha: auto
  # Multiplies an alpha that a rule chose.
  smoothness: 1.0
  # The level, in image units, below which the prior turns quadratic; auto: from the noise.
  delta: auto
  # tpv: the exponent.
  p: 0.5
  # FWHM of the finest detail in the object, in pixels; auto: by hidden pixels when they choose the
  # prior too, else 0.
  grain: auto
  # Weight of further smoothing where the frame is faint (lbfgs only); auto: as for grain.
  calm: auto
  # two-part: how many sigma a source needs to enter the layer of points.
  threshold: 3.0

# Bounds on the object above the background.
constraints:
  # Lowest value, in image units; null: none.
  lower: 0
  # Highest value, in image units; null: none.
  upper: null
  # A file of the frame's shape; the object is zero wherever the file is zero.
  support: null

# The method that minimises the objective, and its own parameters.
solver:
  # The method; auto picks one from the form of the problem. Takes auto, lbfgs, gp, gpcg, gpcg-fm,
  # gprncg, gprncgtr, projected-newton, barrier, sgp, fista, chambolle-pock, rl, smart, landweber,
  # cq, cgls or wiener.
  name: auto
  # lbfgs: how many past steps it keeps; half as many, rounded up, with two-part.
  memory: 3
  # gpcg, gpcg-fm, gprncg, gprncgtr, projected-newton: precondition the conjugate gradients.
  preconditioner: true
  # The same solvers and barrier: the most conjugate-gradient iterations for one Newton step.
  cg_iterations: 30
  # cq: the blurred object must lie within this many standard deviations of the data.
  sigmas: 1.0

# When to stop. The first rule that is met ends the solve; 0 turns a tolerance off.
stop:
  # Run exactly this many iterations, whatever the other rules say.
  iterations: null
  # Give up after this many iterations.
  max_iterations: auto
  # Give up after this much time in the final solve.
  max_seconds: null
  # Norm of the projected gradient over its first value.
  gradient: auto
  # Relative change of the object in one iteration.
  step: auto
  # Relative decrease of the objective in one iteration.
  objective: auto
  # Stop once the reduced chi-square is at most this.
  discrepancy: null

# The floating-point type of the solve and the output. Takes float32 or float64.
precision: float32

# The FFT library. The results agree to rounding; ducc0 is faster. Takes ducc0 or scipy.
fft: ducc0

# The known aberration of each channel, for `deconv blind`.
diversity:
  # Defocus of each channel, in waves peak-to-valley.
  defocus: null
  # A phase file for each channel; null for a channel that has none.
  phase: null

# The von Karman prior on the phase, for `deconv blind`.
turbulence:
  # Fried parameter: a number in pupil diameters, or a length such as "15 cm"; auto: from the
  # frames.
  r0: auto
  # Outer scale, given as r0 is; auto: 20 diameters.
  outer_scale: auto
  # Multiplies the prior on the phase; auto: 1, at which it is the turbulence's own probability.
  weight: auto

# How `deconv blind` finds the wavefronts.
blind:
  # zernike: fit modes from coarse to fine first; zero: start from flat wavefronts.
  start: zernike
  # The most times that a frame which fits badly is started afresh.
  restarts: 24
  # gprncgtr, projected-newton: the second derivatives. Takes exact or gauss-newton.
  hessian: exact
  # data: the curvature of the data and the priors; prior: that of the priors alone.
  preconditioner: data
