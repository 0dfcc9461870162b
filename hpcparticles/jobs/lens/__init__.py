"""Gravitational lensing by surface densities."""
