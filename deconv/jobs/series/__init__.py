"""`deconv series` from its files to its outputs."""
