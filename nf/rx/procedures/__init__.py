"""Routing, passing on and translating Rx sessions.

Each request waits for these trips to Redis, and a write also for `redis.wait_replicas`:

- A first AAR reads the route and the binding, and writes the route. A translated one then writes
  the application session and the route again, with one wait for the replicas.
- A later AAR renews the route, which also reads it. A translated one then takes the session's
  lease, reads the route and the application session, and writes both after the PCF's answer.
- An STR reads the route. A translated one then writes the duty to delete, and the route.

An AAR need not say whether it is the first. A later one that is new to its worker costs one more
read, and counts as a discovery.
"""
