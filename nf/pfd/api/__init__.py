"""TS 29.551 clause 5 and TS 29.122 clause 5.11: requests in, responses out."""
