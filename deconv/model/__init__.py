"""The FFT, the blur operator, likelihoods, priors, and the objective that they make."""
