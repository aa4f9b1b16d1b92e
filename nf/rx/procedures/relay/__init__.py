"""Passing Rx messages on to Diameter peers, whichever process is connected to them."""
