"""Carries out a plan, in pieces that fit the memory and the cache."""
