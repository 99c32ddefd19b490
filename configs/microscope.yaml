# A fluorescence stack. A 3-D PSF restores it as a volume, a 2-D one plane by plane;
# each channel and time point is solved by itself.
#   deconv run stack.tif --psf bead.tif -c configs/microscope.yaml
noise:
  model: poisson
background: auto    # or the camera's offset, if the specimen fills the field
boundary: free      # light from beyond the first and last plane is allowed for
