"""One method a file, and the driver. They know an objective and bounds, never an image."""
