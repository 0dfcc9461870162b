"""One folder for each job, under the name of its command. Here those cannot hide the public functions."""
