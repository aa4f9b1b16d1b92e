"""Reading and writing a catalogue in whichever format."""

import json
from pathlib import PurePath

import msgspec
import yaml

from nf.base.errors import UserError
from nf.pfd.files.fields import Catalogue
from nf.pfd.files.nested import read_documents
from nf.pfd.files.table import find_header, read_table, write_table
from nf.pfd.files.tree import FileError, parse_json, parse_yaml
from nf.pfd.model import PfdDataForApp
from nf.pfd.rules.validation import DN_PROTOCOLS

FORMATS = ("yaml", "json", "csv")
MAX_FILE_BYTES = 64 << 20

_SUFFIXES = {".yaml": "yaml", ".yml": "yaml", ".json": "json", ".csv": "csv", ".tsv": "csv"}
_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def read_catalogue(text: str, name: str) -> Catalogue:
    """The file's `name` tells the format, or failing that its content."""
    kind = _SUFFIXES.get(PurePath(name).suffix.lower()) or _guess(text)
    try:
        if kind == "csv":
            return read_table(text)
        documents = [parse_json(text)] if kind == "json" else parse_yaml(text)
        if not documents:
            raise FileError("", "is empty; a catalogue of nothing is 'applications: []'")
        return read_documents(documents)
    except FileError as error:
        raise UserError(f"{name}: {error}") from None


def write_catalogue(catalogue: Catalogue, kind: str) -> str:
    if kind == "csv":
        return write_table(catalogue)
    applications = [PfdDataForApp(name, pfds) for name, pfds in catalogue.items()]
    document = {"applications": msgspec.to_builtins(applications)}
    if kind == "json":
        return json.dumps(document, indent=2) + "\n"
    return yaml.dump(document, Dumper=_DUMPER, sort_keys=False, width=4096)


def _guess(text: str) -> str:
    if text.lstrip().startswith(("{", "[")):
        return "json"
    return "csv" if find_header(text) and not text.startswith("applications:") else "yaml"


def doubts(catalogue: Catalogue) -> list[str]:
    """What is allowed, but more often a slip."""
    protocols = {pfd.dn_protocol for pfds in catalogue.values() for pfd in pfds}
    return [
        f"dnProtocol {protocol!r} is none of {', '.join(DN_PROTOCOLS)}; kept as written"
        for protocol in sorted(protocols - {"", *DN_PROTOCOLS})
    ]
