"""Opening an embedded store whose files are damaged."""

import asyncio
import errno
import re
import shutil
import subprocess
from unittest import mock

import pytest

from nf.base.errors import UserError
from nf.store.files.manifest import DamagedStoreError
from nf.store.files.mending import kept_copies
from nf.store.opening import connected, is_missing
from nf.store.servers.embedded import embedded_server
from nf.store.settings import RedisSettings
from tests.support.commands import invoke_patiently

BASE, INCREMENTAL = "appendonly.aof.1.base.rdb", "appendonly.aof.1.incr.aof"
MANIFEST, NEXT = "appendonly.aof.manifest", "appendonly.aof.2.incr.aof"
KEYS = [b"nf:test:%d" % n for n in range(20)]
VALUE = b"v" * 40
WRITE = b"*3\r\n$3\r\nSET\r\n$9\r\nnf:test:0\r\n$5\r\nlater\r\n"


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    settings = RedisSettings(data_dir=str(tmp_path_factory.mktemp("sound")), timeout=30)

    async def fill():
        async with (
            embedded_server(settings, shared=False) as url,
            connected(url, settings) as store,
        ):
            for key in KEYS:
                await store.write("SET", key, VALUE)

    asyncio.run(fill())
    return settings.data_path


@pytest.fixture
def folder(sound, tmp_path):
    return shutil.copytree(sound, tmp_path / "data") / "appendonlydir"


def change(name, how):
    return lambda folder: (folder / name).write_bytes(how((folder / name).read_bytes()))


def remove(*names):
    return lambda folder: [(folder / name).unlink() for name in names]


def begin_rewrite(folder, written):
    (folder / NEXT).write_bytes(written)
    change(MANIFEST, lambda text: text + f"file {NEXT} seq 2 type i\n".encode())(folder)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


async def opened(folder):
    """How many of the keys the store holds unchanged, and what the operator was told."""
    settings, told = RedisSettings(data_dir=str(folder.parent), timeout=30), []
    async with (
        embedded_server(settings, shared=False, warn=told.append) as url,
        connected(url, settings) as store,
    ):
        return [await store.read("GET", key) for key in KEYS].count(VALUE), "\n".join(told)


async def test_a_sound_store_and_a_new_one_open_without_a_word(folder, tmp_path):
    assert await opened(folder) == (len(KEYS), "")
    (new := tmp_path / "new/appendonlydir").mkdir(parents=True)
    assert is_missing(RedisSettings(data_dir=str(new.parent)))
    assert await opened(new) == (0, "")


@pytest.mark.parametrize(
    "tail",
    [bytes(4096), WRITE[:20], WRITE[:13], WRITE[:-4] + bytes(4), b"*1\r\n$5\r\nMULTI\r\n" + WRITE],
    ids=["zeros", "half a word", "half a command", "zeros in a value", "half a transaction"],
)
async def test_a_torn_end_is_copied_cut_off_and_told_of(folder, tail):
    whole = (folder / INCREMENTAL).read_bytes()
    (folder / INCREMENTAL).write_bytes(whole + tail)
    held, told = await opened(folder)
    (copy,) = kept_copies(folder.parent)
    assert (held, copy.read_bytes()) == (len(KEYS), whole + tail)
    assert not copy.stat().st_mode & 0o77
    assert f"last {len(tail):,} bytes" in told
    assert str(copy) in told
    assert (folder / INCREMENTAL).read_bytes() == whole


@pytest.mark.parametrize(("first", "second"), [(b"", bytes(100)), (bytes(100), b"")])
async def test_the_end_may_be_in_either_file_of_a_rewrite(folder, first, second):
    change(INCREMENTAL, lambda data: data + first)(folder)
    begin_rewrite(folder, second)
    held, told = await opened(folder)
    assert (held, "last 100 bytes" in told) == (len(KEYS), True)


@pytest.mark.parametrize(
    "damage",
    [
        change(INCREMENTAL, lambda d: bytes(len(d))),
        change(INCREMENTAL, lambda _: b""),
        shutil.rmtree,
    ],
    ids=["only zeros", "no bytes", "no folder"],
)
async def test_a_used_store_never_starts_empty_in_silence(folder, damage):
    damage(folder)
    held, told = await opened(folder)
    assert (held, "is empty, though it has been used before" in told) == (0, True)


REFUSED = {
    "no manifest": (remove(MANIFEST), f"{MANIFEST} is missing"),
    "empty manifest": (change(MANIFEST, lambda _: b""), f"{MANIFEST} is empty"),
    "zeroed manifest": (change(MANIFEST, lambda text: bytes(len(text))), "garbled"),
    "short manifest": (change(MANIFEST, lambda text: text.splitlines(True)[0]), "cut short"),
    "unlisted file": (lambda folder: (folder / NEXT).write_bytes(WRITE), f"does not list {NEXT}"),
    "no base": (remove(BASE), f"{BASE} is missing"),
    "empty base": (change(BASE, lambda _: b""), f"{BASE} is empty"),
    "short base": (change(BASE, lambda data: data[:40]), "cannot load it"),
    "zeroed base": (change(BASE, lambda data: bytes(len(data))), "cannot load it"),
    "altered base": (change(BASE, lambda data: data.replace(b"ctime", b"xtime")), "cannot load it"),
    "no incremental file": (remove(INCREMENTAL), f"{INCREMENTAL} is missing"),
    "emptied folder": (remove(MANIFEST, BASE, INCREMENTAL), f"{MANIFEST} is missing"),
    "writes in a later file": (
        lambda f: (change(INCREMENTAL, lambda data: data + bytes(9))(f), begin_rewrite(f, WRITE)),
        "more follows",
    ),
}


@pytest.mark.parametrize(("damage", "said"), REFUSED.values(), ids=REFUSED)
async def test_other_damage_is_refused_and_no_file_is_changed(folder, damage, said):
    damage(folder)
    before = contents(folder)
    with pytest.raises(DamagedStoreError, match=f"{said}.*run nf restore"):
        await opened(folder)
    assert contents(folder) == before


async def test_the_advice_for_damage_in_the_middle_keeps_what_is_before_it(folder):
    at = (folder / INCREMENTAL).read_bytes().index(KEYS[10])
    change(INCREMENTAL, lambda data: data[:at] + bytes(100) + data[at + 100 :])(folder)
    before = contents(folder)
    with pytest.raises(DamagedStoreError) as refused:
        await opened(folder)
    assert contents(folder) == before
    command = re.search("truncate -s .*", str(refused.value))[0]
    await asyncio.to_thread(subprocess.run, command, shell=True, check=True)
    assert await opened(folder) == (10, "")


async def test_nothing_is_cut_if_no_copy_can_be_kept(folder):
    change(INCREMENTAL, lambda data: data + bytes(9))(folder)
    before, full = contents(folder), OSError(errno.ENOSPC, "No space left on device")
    with mock.patch("shutil.copyfile", side_effect=full), pytest.raises(UserError, match="room"):
        await opened(folder)
    assert (contents(folder), kept_copies(folder.parent)) == (before, [])


def test_a_command_says_what_it_cut_and_the_status_warns_while_the_copy_is_there(folder, tmp_path):
    change(INCREMENTAL, lambda data: data + bytes(9))(folder)
    store = ("--data-dir", folder.parent)
    saved = invoke_patiently("backup", tmp_path / "file", *store)
    assert (saved.exit_code, f"Warning: {folder / INCREMENTAL} ended" in saved.stderr) == (0, True)
    (copy,) = kept_copies(folder.parent)
    assert str(copy) in invoke_patiently("status", *store).stdout
    copy.unlink()
    assert "torn" not in invoke_patiently("status", *store).stdout


@pytest.mark.slow
def test_serve_logs_what_it_cut(folder, spawn):
    change(INCREMENTAL, lambda data: data + bytes(9))(folder)
    assert "last 9 bytes" in spawn("serve", "--data-dir", folder.parent).output
