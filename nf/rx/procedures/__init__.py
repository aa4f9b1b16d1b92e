"""Routing, passing on and translating Rx sessions."""
