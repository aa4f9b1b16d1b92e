"""The operator's operations that span the services. Each returns a typed result."""
