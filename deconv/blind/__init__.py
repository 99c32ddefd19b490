"""Unknown blur: the phase-diversity objective and its starting guess."""
