"""Point sources: finding them, telling them from extended light, and drawing them between pixels."""
