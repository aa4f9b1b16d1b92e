import pytest

from tests.support.n5 import N5Pcf


@pytest.fixture
async def pcf():
    async with N5Pcf() as pcf:
        yield pcf
