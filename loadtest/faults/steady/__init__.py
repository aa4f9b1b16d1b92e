"""Peers that send at a steady rate and never repeat a request, and what they must be spared.

With `wait_replicas`, they judge `kill-primary` and the faults of sites. Each pass through one fault
is a trial, with phones and calls of its own. Once Redis is whole again, the store and the PCFs have
a minute to agree with those. With an even seed a call keeps to one replica, and with an odd one
each request goes to any.

A 503 for a registration or a DELETE is no finding. Neither is the binding of a released phone whose
PCF never got a Location. The report counts both.
"""
