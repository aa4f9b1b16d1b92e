"""What an operator does with the catalogue through the admin API."""

from tests.pfd.support import fetch_all

ADMIN = "/admin/v1/pfd"


async def export(node, kind="csv", **query):
    return (await node.ops.get(f"{ADMIN}/export", params={"format": kind, **query})).text


async def apply(node, content, status=200, **query):
    response = await node.ops.post(f"{ADMIN}/apply", params=query, content=content)
    assert response.status_code == status, response.text
    return response.json()


async def urls(node):
    return {name: pfds["p"]["urls"][0] for name, pfds in (await fetch_all(node.http)).items()}
