"""The `nf` command line. Each command parses its arguments, calls a procedure and prints.

The commands, the admin API and the console call the same procedures, through one `Services` in each
process. A procedure that changes something is given an `Audit`, and writes the entry itself.
"""
