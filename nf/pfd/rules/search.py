"""Which rules an operator's search finds."""

import re
from ipaddress import IPv4Network, IPv6Network, ip_network

import msgspec

from nf.pfd.rules.domains import literal, patterns_for

_WITH_PORT = re.compile(r"\[(.+)\](?::\d+)?|([\d.]+):\d+")
_ENDS = re.compile(r"(?:from|to) +([0-9a-f.:]+)(?:/([0-9]{1,3}))?(?!\S)", re.IGNORECASE)
_HOST = re.compile(r"(?:https?://)?((?:[a-z\d_-]{1,63}\.){1,16}[a-z][a-z\d-]*)\.?(?:[:/].*)?")
_QUOTES = "\"'`\u2018\u2019\u201c\u201d"


class Search:
    """A search for text, in any letter case.

    An address or a network also finds the flow descriptions whose network overlaps it. A host name
    or a URL also finds that name, and the patterns for the domains above it.
    """

    def __init__(self, text: str) -> None:
        self.text = text.strip().lower()
        bare = self.text.strip(_QUOTES).strip() or self.text
        self._texts = {self.text, bare, literal(bare)}
        host = _HOST.fullmatch(bare)
        self._names = {host[1], *patterns_for(host[1])} if host else set()
        self._in_json = [_in_json(each) for each in self._texts | self._names]
        self._network: IPv4Network | IPv6Network | None
        ported = _WITH_PORT.fullmatch(bare)
        try:
            self._network = ip_network(ported[1] or ported[2] if ported else bare, strict=False)
            self._in_json.append('"flowdescriptions"')
        except ValueError:
            self._network = None

    def may_find(self, record: str) -> bool:
        """Whether an application's JSON could hold a match. If not, it need not be decoded."""
        record = record.lower()
        return any(each in record for each in self._in_json)

    def finds(self, text: str) -> bool:
        """Whether an id or a rule matches."""
        lower = text.lower()
        return any(each in lower for each in self._texts) or self.covers(text)

    def covers(self, rule: str) -> bool:
        """Whether a rule is about the address or the name, which is more than sharing its text."""
        if not self._network:
            return rule.lower() in self._names
        width, wanted = self._network.max_prefixlen, int(self._network.network_address)
        parse = type(self._network.network_address)
        for address, length in _ENDS.findall(rule):
            try:
                number = int(parse(address))
            except ValueError:
                continue
            if not (number ^ wanted) >> width - min(int(length or width), self._network.prefixlen):
                return True
        return False


def _in_json(text: str) -> str:
    return msgspec.json.encode(text)[1:-1].decode()
