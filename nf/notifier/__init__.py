"""The outbox and its delivery. It knows no service: each hands it a Producer."""
