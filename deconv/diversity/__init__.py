"""Unknown blur: the object and the wavefronts by phase diversity."""
