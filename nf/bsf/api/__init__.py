"""TS 29.521 clause 5: requests in, responses out."""
