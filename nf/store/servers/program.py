"""Finding and checking the server program that `redis.program` names."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from nf.base.errors import UserError
from nf.base.textfile import home_path

# Redis 7 brought both the folder of append-only files and commands that nf needs.
_LEAST_MAJOR = 7
_VERSION = re.compile(rb"^(?:Redis |Valkey )?[Ss]erver v=((\d+)\.\d+\.\d+)", re.MULTILINE)
_ANSWER_SECONDS = 20
_WANTED = f"name a valkey-server, or a redis-server of version {_LEAST_MAJOR} or later"


def find_program(name: str) -> Path:
    """The path of this server program. Raises UserError unless it can run the embedded store.

    A name without a slash is looked up on the PATH. Links are not followed, because one program is
    the server or a repair tool, depending on the name by which it is run.
    """
    found = os.fspath(home_path(name).absolute()) if os.sep in name else shutil.which(name)
    if not found:
        raise _refusal(f"{name} is not a program on the PATH", "install it, or give its path")
    path = Path(found).absolute()
    if not (version := _VERSION.search(_ask_version(path))) or "sentinel" in path.name:
        raise _refusal(f"{path} is not a Redis or Valkey server")
    if int(version[2]) < _LEAST_MAJOR:
        raise _refusal(f"{path} is version {version[1].decode()}, which is too old")
    return path


def _ask_version(path: Path) -> bytes:
    if not os.path.isfile(path):
        raise _refusal(f"{path} {'is not a file' if os.path.exists(path) else 'does not exist'}")
    if not os.access(path, os.X_OK):
        raise _refusal(f"{path} is not executable", "let this user run it")
    try:
        done = subprocess.run(
            [path, "--version"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_ANSWER_SECONDS,
        )
    except OSError as error:
        raise _refusal(f"{path} cannot be run ({error.strerror})") from None
    except subprocess.TimeoutExpired:
        raise _refusal(f"{path} does not answer to --version") from None
    if done.returncode:
        # This is where a missing library shows.
        said = done.stderr.decode(errors="replace").strip().partition("\n")[0][:200]
        raise _refusal(f"{path} --version failed ({said or f'exit status {done.returncode}'})")
    return done.stdout


def _refusal(problem: str, remedy: str = _WANTED) -> UserError:
    return UserError(f"redis.program: {problem}: {remedy}")
