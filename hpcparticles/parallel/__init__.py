"""The communicator, blocks, ghost exchange, reductions and the driver."""
