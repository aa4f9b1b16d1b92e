"""TS 29.554 clause 5, the admin routes and the NWDAF's callback: requests in, responses out."""
