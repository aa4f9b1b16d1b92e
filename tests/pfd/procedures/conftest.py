import asyncio

import pytest

from tests.support.commands import invoke


@pytest.fixture
def command(redis):
    async def run(*arguments, status=0, **options):
        result = await asyncio.to_thread(invoke, *arguments, "--redis-url", redis.url, **options)
        assert result.exit_code == status, result.output
        return result

    return run
