"""TS 29.554 clause 4, the operator's operations, and background work."""
