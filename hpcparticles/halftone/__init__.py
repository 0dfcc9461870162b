"""Electrostatic halftoning by fast summation on a distributed NFFT."""
