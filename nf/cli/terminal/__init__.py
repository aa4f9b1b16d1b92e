"""What the commands print: lines, tables, JSON and progress."""
