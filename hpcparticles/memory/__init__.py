"""What a job needs of memory, the plan that follows from it, and the store on the disk."""
