"""The regular expressions that stand for a domain with the names below it.

A PFD's domain name is an FQDN or a regular expression, and has no wildcard of its own.
"""

_ITSELF_OR_BELOW, _BELOW = r"^(.+\.)?", r"^.+\."


def literal(name: str) -> str:
    """A regular expression for a piece of a host name, in which only the dot is special."""
    return name.replace(".", r"\.")


def with_subdomains(name: str) -> str:
    return f"{_ITSELF_OR_BELOW}{literal(name)}$"


def only_subdomains(name: str) -> str:
    return f"{_BELOW}{literal(name)}$"


def patterns_for(name: str) -> set[str]:
    """Every pattern of these two forms that matches a name. A search thus runs no pattern."""
    labels = name.split(".")
    parents = [".".join(labels[start:]) for start in range(1, len(labels))]
    return {*map(with_subdomains, (name, *parents)), *map(only_subdomains, parents)}
