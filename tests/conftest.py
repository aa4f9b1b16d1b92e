import contextlib
import functools
import gc
import os
import subprocess

import pytest
from hypothesis import settings

from loadtest.processes import NF, NfProcess, clean_environment
from loadtest.stores import Deployment
from nf.store.opening import connected
from nf.store.servers.embedded import embedded_server
from nf.store.settings import RedisSettings
from tests.support import contract as contracts
from tests.support.clocks import stepping
from tests.support.commands import Operator
from tests.support.node import start_node
from tests.support.receiver import Receiver
from tests.support.rx import Core
from tests.support.strict_lua import harden_all

harden_all()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="add slow tests and every topology")


def pytest_configure(config):
    if os.environ.get("CI") and not contracts.available():
        raise pytest.UsageError(contracts.ABSENT)


def pytest_terminal_summary(terminalreporter):
    if not contracts.available():
        terminalreporter.write_line(f"Schema checks were skipped. {contracts.ABSENT}", yellow=True)


def pytest_generate_tests(metafunc):
    marked = metafunc.definition.get_closest_marker
    wide = marked("every_topology") or (marked("any_topology") and metafunc.config.option.full)
    if wide and "topology" in metafunc.fixturenames:
        metafunc.parametrize("topology", ["single", "sentinel", "cluster"])


def pytest_collection_modifyitems(config, items):
    if not config.option.full:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_collection_finish():
    """On a busy machine a full garbage collection outlasts redis.timeout, so no test gets one."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(*gc.get_threshold()[:2], 1_000_000)


def pytest_runtest_logfinish():
    if gc.get_count()[2] > 100:
        gc.collect()


@pytest.fixture
def topology():
    return "single"


@pytest.fixture(scope="session")
def _deployments():
    started = {}
    yield started
    for deployment in started.values():
        deployment.close()


@pytest.fixture
def redis(topology, _deployments):
    """Shared servers, emptied. A test that harms its servers starts a Deployment of its own."""
    if topology not in _deployments:
        _deployments[topology] = Deployment(topology)
    _deployments[topology].flush()
    return _deployments[topology]


@pytest.fixture
async def embedded_url(tmp_path):
    """An embedded store of the test's own."""
    async with embedded_server(RedisSettings(data_dir=str(tmp_path)), shared=False) as url:
        yield url


@pytest.fixture
async def store(redis):
    async with connected(redis.url, RedisSettings()) as store:
        yield store


@pytest.fixture
async def serve(redis):
    """`await serve(bsf={"dialect": "strict"})`: a replica in this process, on real sockets."""
    async with contextlib.AsyncExitStack() as stack:

        async def start(**tables):
            return await stack.enter_async_context(start_node(redis.url, **tables))

        yield start


@pytest.fixture
async def node(serve):
    return await serve()


@pytest.fixture
async def core(redis):
    """`await core.replica(mode="redirect")`: replicas with Diameter, and their peers."""
    core = Core(functools.partial(start_node, redis.url))
    yield core
    await core.close()


@pytest.fixture
def step():
    """`step(-600)` steps this process's wall clock. Name it before the fixtures of replicas."""
    with stepping() as step:
        yield step


@pytest.fixture
async def receiver():
    async with Receiver() as receiver:
        yield receiver


@pytest.fixture
def spawn():
    """`spawn("serve", "--redis-url", redis.url)`: a real process, killed when the test ends."""
    processes = []

    def start(*arguments, env=None):
        processes.append(NfProcess(*arguments, env=env))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()


@pytest.fixture
def nf(tmp_path):
    """`nf("status", "--json")`: runs a command to its end. It blocks; see `asyncio.to_thread`."""

    def run(*arguments, env=None, **options):
        environment = clean_environment({"HOME": str(tmp_path), **(env or {})})
        command = [*NF, *map(str, arguments)]
        options = {"capture_output": True, "text": True, "timeout": 90, **options}
        return subprocess.run(command, env=environment, **options)

    return run


@pytest.fixture(scope="session")
def contract():
    """Schema checks, which do nothing without 3GPP's files. Every `node.http` response gets one."""
    return contracts


@pytest.fixture(scope="session")
def openapi():
    """The same, for a test that is about nothing else, and so skips without the files."""
    if not contracts.available():
        pytest.skip(contracts.ABSENT)
    return contracts


@pytest.fixture
def operator(nf, redis):
    """`await operator.json("status")`: a command on the shared store."""
    return Operator(nf, "--redis-url", redis.url)
