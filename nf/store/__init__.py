"""Redis, as the services use it. `client` sends their commands; `servers` finds where to."""
