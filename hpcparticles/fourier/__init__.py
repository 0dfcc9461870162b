"""Gridding, the NFFT and the distributed FFTs."""
