"""The `nf` command line. Each command parses its arguments, calls a procedure and prints."""
