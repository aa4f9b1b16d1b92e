"""The manual lists the admin API's operations."""

import re

from tests.docs.reference import DOCS


async def test_the_table_has_each_operation_under_its_method(node):
    served = (await node.ops.get("/admin/v1/openapi.json")).json()["paths"]
    operations = {
        (method, re.sub(r"{\w+}", "{id}", path.removeprefix("/admin/v1")))
        for path, methods in served.items()
        for method in methods
    }
    listed = {("get", "/openapi.json")}
    page = (DOCS / "reference/operating.md").read_text()
    for row in re.findall(r"^\| \w+ \| (`/.*)\|$", page, re.M):
        for methods, cell in zip(("get", "post", "get delete"), row.split("|"), strict=True):
            allowed = ["delete"] if "only DELETE" in cell else methods.split()
            listed |= {(each, path) for each in allowed for path in re.findall("`(.*?)`", cell)}
    assert listed == operations
