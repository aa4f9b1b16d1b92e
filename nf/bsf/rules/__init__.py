"""The BSF's decisions, with no I/O."""
