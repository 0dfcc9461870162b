"""The command: one module for each subcommand, which parses, reads, calls the job and writes."""
