"""Writers, checkpoints and result files."""
