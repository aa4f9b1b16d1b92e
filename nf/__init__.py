"""Stateless 5G core network functions on Redis. Every module here is internal."""

# `make docs` copies this to the chart, the image and the Compose files.
__version__ = "0.2.0"
