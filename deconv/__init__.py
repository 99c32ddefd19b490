"""Remove blur from telescope and microscope images."""
