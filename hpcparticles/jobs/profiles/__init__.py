"""Radial profiles about many centers."""
