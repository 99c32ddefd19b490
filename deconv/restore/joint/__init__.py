"""Several frames of one object: where each lies against the first, and what only one of them shows."""
