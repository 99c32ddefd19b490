"""Test problems with their truth."""
