"""The names of outputs, the records beside them, and when they may be replaced."""
