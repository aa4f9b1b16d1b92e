"""TS 29.521 clause 4, the operator's operations, and background work."""
