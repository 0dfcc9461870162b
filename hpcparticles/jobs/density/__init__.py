"""Density grids and projections."""
