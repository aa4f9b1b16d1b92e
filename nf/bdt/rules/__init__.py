"""The decisions of BDT policy control, with no I/O."""
