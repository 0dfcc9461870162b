"""What every job takes and gives: particles, catalogs, their domain and units, and results."""
