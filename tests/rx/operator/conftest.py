import pytest


@pytest.fixture
def services(node):
    """Those of a replica without Diameter, so that ended sessions stay as they are."""
    return node.app.services
