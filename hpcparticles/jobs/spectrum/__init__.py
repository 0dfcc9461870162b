"""Power spectra of particles in a periodic box."""
