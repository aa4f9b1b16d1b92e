"""Peers that send at a steady rate and never repeat a request, and what they must be spared."""
