"""Erasing a subscriber from the store."""
