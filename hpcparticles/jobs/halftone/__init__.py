"""Electrostatic halftoning by fast summation."""
