"""Notifying subscribers: the outbox of those that are due, and the delivery to them.

It knows no service: each hands it a Producer.
"""
