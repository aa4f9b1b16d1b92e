"""Requests in, answers out: Rx over Diameter, and the callbacks of N5."""
