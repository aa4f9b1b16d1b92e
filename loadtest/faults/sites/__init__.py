"""Three sites that are some way apart, and the loss of each."""
