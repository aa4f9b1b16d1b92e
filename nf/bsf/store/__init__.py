"""The BSF's data in Redis."""
