"""The console's pages. Each reads its request, calls a procedure, and names a template."""
