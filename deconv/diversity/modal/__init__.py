"""Wavefronts as modes, by their likelihood with the object integrated out."""
