"""The ops port, with its probes, metrics and admin API, and what every service offers there."""
