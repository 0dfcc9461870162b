"""Windows, gridding, the NFFT and the slab FFT."""
