"""`make demo`: a throw-away server with made-up data and gentle traffic, all on loopback."""
