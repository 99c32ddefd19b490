"""Known blur: arrays in, result out."""
