"""The PFD function's data in Redis."""
