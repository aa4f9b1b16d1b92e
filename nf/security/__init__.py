"""TLS, keys and access tokens."""
