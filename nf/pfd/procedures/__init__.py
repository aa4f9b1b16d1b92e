"""TS 29.551 clause 4, TS 29.122 clause 4.4.10, and the operator's operations."""
