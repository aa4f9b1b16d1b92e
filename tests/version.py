"""The files that must hold a copy of the version. `make docs` writes it to them."""

import re
from pathlib import Path

from nf import __version__

ROOT = Path(__file__).parents[1]

_IMAGE = r"\bnf-cluster:"
COPIES = {
    "helm/nf-cluster/Chart.yaml": ["^version: ", '^appVersion: "'],
    "deploy/Dockerfile": [_IMAGE, r'image\.version="'],
    "deploy/docker-open5gs/compose.yaml": [_IMAGE],
}
"""What comes before each copy, by file."""


def with_version(file, version=__version__):
    text = (ROOT / file).read_text()
    for before in COPIES[file]:
        text, count = re.subn(rf"({before})\d[\w.+-]*", rf"\g<1>{version}", text, flags=re.M)
        assert count, f"{file} has no version after {before}"
    return text


if __name__ == "__main__":
    for file in COPIES:
        (ROOT / file).write_text(with_version(file))
