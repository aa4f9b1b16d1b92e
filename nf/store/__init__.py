"""Redis. `client` is the door, and the services see nothing of what lies in `servers`."""
