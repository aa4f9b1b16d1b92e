"""HTTP/2 and HTTP/1.1: the servers, the client, routing, dispatch and overload."""
