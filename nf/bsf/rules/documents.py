"""A binding as JSON: taking it in, patching it, and giving it out. Unknown members are kept."""

import functools
from typing import Any

import msgspec

from nf.bsf.model import BINDING_UPDATE, EXTENDED_SAME_PCF, FEATURES, SAME_PCF
from nf.bsf.rules.kinds import Kind, M
from nf.bsf.settings import Dialect
from nf.sbi.body import convert, merge_patch, parse_json
from nf.sbi.problem import Problem, incorrect, malformed, too_large
from nf.sbi.types import format_features, member_time, parse_features

MAX_BYTES = 32 * 1024

_encode = msgspec.json.Encoder().encode

_PCF_NAMES = ("pcfFqdn", "pcfForUeFqdn")
_PCF_END_POINTS = ("pcfIpEndPoints", "pcfForUeIpEndPoints")


@functools.lru_cache(maxsize=64)
def negotiated(offered: str) -> str:
    """The features that both sides have. ExtendedSamePcf needs SamePcf (TS 29.521 clause 5.8)."""
    features = parse_features(offered) & FEATURES
    return format_features(features if features & SAME_PCF else features & ~EXTENDED_SAME_PCF)


def received(kind: Kind[M], body: bytes, dialect: Dialect) -> tuple[M, bytes]:
    """Validates a request's body, and returns the binding and the JSON to store.

    That JSON is usually the body itself.
    """
    try:
        binding = kind.decode_request(body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return accept(kind, parse_json(body), dialect)
    features = binding.supp_feat
    # Spaces, needless escapes and unknown or repeated members would all make it longer.
    plain = len(_encode(binding)) == len(body) <= MAX_BYTES
    if not plain or (features is not msgspec.UNSET and features != negotiated(features)):
        return _with_agreed_features(kind, binding, parse_json(body), dialect)
    _check(kind, binding, dialect)
    return binding, body


def accept(kind: Kind[M], document: Any, dialect: Dialect) -> tuple[M, bytes]:
    """The checked binding of a parsed registration, and the JSON to store for it."""
    return _with_agreed_features(kind, *_converted(kind, document, dialect), dialect)


def patched(kind: Kind[M], body: bytes, patch: Any, dialect: Dialect) -> tuple[M, bytes]:
    """The checked binding after a merge patch, and the JSON to store for it.

    The features that were agreed at its registration stand.
    """
    if not isinstance(patch, dict):
        raise malformed("the body must be a JSON merge patch, which is an object")
    document = msgspec.json.decode(body)
    if dialect == "strict":
        features = parse_features(document.get("suppFeat", ""))
        if kind.name == "pdu" and not features & BINDING_UPDATE:
            detail = "BindingUpdate was not negotiated for this binding"
            raise Problem(403, "MODIFICATION_NOT_ALLOWED", detail)
        for name in kind.patchable - kind.nullable:
            if patch.get(name, "") is None:
                raise incorrect(f"/{name}", "cannot be removed", mandatory=False)
    elif meant := _without_empty_lists(kind, patch):
        # The end points of the PCF that a binding leaves must not stay beside the new one's name.
        moved = any(meant.get(n, document.get(n)) != document.get(n) for n in _PCF_NAMES)
        emptied = [n for n in patch.keys() - meant.keys() if moved and n in _PCF_END_POINTS]
        patch = meant | dict.fromkeys(emptied)
    elif patch:
        # With nothing beside it, an empty list may be meant to remove rather than to leave alone.
        raise incorrect(f"/{min(patch)}", "must not be empty; null removes it", mandatory=False)
    result = merge_patch(document, patch)
    for name in kind.model.__struct_encode_fields__:
        if name not in kind.patchable and result.get(name) != document.get(name):
            raise Problem(403, "MODIFICATION_NOT_ALLOWED", "cannot be changed", param=f"/{name}")
    return _rewritten(kind, *_converted(kind, result, dialect), dialect)


def for_features(kind: Kind[M], body: bytes, offered: str) -> bytes:
    """A binding's JSON without the members of features that `supp-feat` does not offer."""
    document = msgspec.json.decode(body)
    document["suppFeat"] = negotiated(offered)
    for feature, members in kind.optional.items():
        if not parse_features(offered) & feature:
            for member in members:
                document.pop(member, None)
    return msgspec.json.encode(document)


def canonical(body: bytes) -> bytes:
    """A body with its members sorted, so that their order makes no difference."""
    return msgspec.json.encode(msgspec.json.decode(body), order="sorted")


def _converted(kind: Kind[M], document: Any, dialect: Dialect) -> tuple[M, dict[str, Any]]:
    """The binding of a document, and the document without the empty lists that it may drop."""
    try:
        return convert(document, kind.model), document
    except Problem:
        if dialect == "strict" or not isinstance(document, dict):
            raise
    document = _without_empty_lists(kind, document)
    return convert(document, kind.model), document


def _with_agreed_features(
    kind: Kind[M], binding: M, document: dict[str, Any], dialect: Dialect
) -> tuple[M, bytes]:
    """Like `_rewritten`, but it first agrees on the features, which decide what is valid."""
    if isinstance(binding.supp_feat, str):
        document["suppFeat"] = binding.supp_feat = negotiated(binding.supp_feat)
    return _rewritten(kind, binding, document, dialect)


def _rewritten(
    kind: Kind[M], binding: M, document: dict[str, Any], dialect: Dialect
) -> tuple[M, bytes]:
    _check(kind, binding, dialect)
    body = _encode(document)
    if len(body) > MAX_BYTES:
        raise too_large(MAX_BYTES)
    return binding, body


def _check(kind: Kind[M], binding: M, dialect: Dialect) -> None:
    kind.check(binding, dialect)
    if binding.recovery_time:
        member_time(binding.recovery_time, "/recoveryTime", mandatory=False)


def _without_empty_lists(kind: Kind[M], document: dict[str, Any]) -> dict[str, Any]:
    """The document without its known list members that are empty. Unknown members are kept."""
    lists = _lists(kind.model)
    return {name: value for name, value in document.items() if value != [] or name not in lists}


@functools.cache
def _lists(model: type[msgspec.Struct]) -> frozenset[str]:
    fields = msgspec.structs.fields(model)
    return frozenset(field.encode_name for field in fields if field.default == ())
