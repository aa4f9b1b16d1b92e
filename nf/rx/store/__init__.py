"""The Rx agent's data in Redis."""
