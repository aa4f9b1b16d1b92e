"""The one judgement of health. `gathering` and `watch` do the I/O, and the rules do none."""
