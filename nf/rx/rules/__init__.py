"""Decisions about Rx messages, with no I/O."""
