"""The communicator, blocks, ghost exchange, reductions, the distributed FFT and the driver."""
