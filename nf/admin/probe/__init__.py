"""`nf probe`: proving the service from outside, as its peers would use it."""
