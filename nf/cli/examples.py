"""`nf examples`, which copies the packaged example files to a directory and overwrites none."""

import os
from pathlib import Path

import click

from nf.base.errors import UserError
from nf.base.textfile import home_path
from nf.cli.options import DIRECTORY, not_empty
from nf.cli.terminal.output import print_line

_FILES = {
    "pfds.yaml": "a PFD catalogue, for nf pfd apply",
    "pfds.csv": "the same as a table",
    "dashboard.json": "the dashboard, for Grafana",
    "alerts.yaml": "the alert rules, for Prometheus",
    "nf.service": "a unit for systemd",
}


@click.command()
@click.argument("directory", type=DIRECTORY, default="examples", callback=not_empty)
def examples(directory: str) -> None:
    """Write example PFD files, the dashboard, the alert rules and a systemd unit to DIRECTORY.

    The default is ./examples. No file is overwritten.
    """
    paths = [Path(directory, name) for name in _FILES]
    width = max(len(str(path)) for path in paths)
    for path in paths:
        ours = write_new(path, packaged(path.name))
        print_line(f"{path!s:{width}}  {_FILES[path.name] if ours else 'yours, left as it is'}")


def packaged(name: str) -> bytes:
    return (Path(__file__).parent / "files" / name).read_bytes()


def write_new(path: Path, content: bytes) -> bool:
    """Writes a file unless the path is taken. Returns whether the path now holds this content."""
    try:
        if os.path.lexists(place := home_path(path)):
            return place.is_file() and place.read_bytes() == content
        place.parent.mkdir(parents=True, exist_ok=True)
        try:
            place.write_bytes(content)
        except OSError:
            # A part of the file would later be taken for the user's own.
            place.unlink(missing_ok=True)
            raise
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from None
    return True
