"""Voice calls between peers that keep state and never repeat a request, and their judge."""
