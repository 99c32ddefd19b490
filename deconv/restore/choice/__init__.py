"""The choice of the prior and its weight."""
