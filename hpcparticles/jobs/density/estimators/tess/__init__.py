"""TESS: each particle's mass goes to the grid points that are nearest to it."""
