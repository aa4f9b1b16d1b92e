"""Taking a real server back in time, as a failover to a replica that lagged does."""

import redis as redis_py


def snapshot(deployment):
    """Returns a function that puts the only primary back to how it is now, in one step."""
    (server,) = deployment.primaries
    client = redis_py.Redis(server.host, server.port)
    script = """
        local found = {}
        for _, key in ipairs(redis.call('KEYS', '*')) do
          found[#found + 1] = {key, math.max(0, redis.call('PTTL', key)), redis.call('DUMP', key)}
        end
        return found"""
    saved = server.call("EVAL", script, 0)

    def roll_back():
        with client, client.pipeline() as transaction:
            transaction.flushall()
            for key, ttl, value in saved:
                transaction.restore(key, ttl, value)
            transaction.execute()

    return roll_back
