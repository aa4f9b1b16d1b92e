"""Why a request got no response, and whether the peer may have acted on it."""


class ClientError(Exception):
    """A request got no response. The message omits the URI, which may identify a subscriber."""


class NotProcessedError(ClientError):
    """The peer is known not to have acted on the request."""


class NotConnectedError(ClientError):
    """The request was never sent, so the peer cannot have acted on it."""


class NewConnectionError(NotConnectedError):
    """No working connection is as old as the request demands, so the peer may have restarted.

    A request that may be repeated also gets this error when it was sent into a dead connection.
    """
