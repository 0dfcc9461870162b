"""Saturated random sequential adsorption of shapes made of disks."""
