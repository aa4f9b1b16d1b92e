"""The translation between Rx (TS 29.214) and N5 (TS 29.514), without any I/O."""
