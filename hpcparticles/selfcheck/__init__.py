"""Small cases of each job, which hold a processor or a device against the CPU's baseline."""
