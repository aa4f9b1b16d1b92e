"""What every package may use: errors, logs, settings sections, fast metrics and text files."""
