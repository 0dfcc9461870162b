"""Friends-of-friends groups, with their peaks and radii."""
