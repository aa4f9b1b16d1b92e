"""A page reads its request, calls a procedure, and names a template."""
