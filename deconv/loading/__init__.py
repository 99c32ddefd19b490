"""Files and settings to observations."""
