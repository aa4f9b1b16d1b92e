"""The PFD function's decisions, with no I/O."""
