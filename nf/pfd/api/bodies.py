"""Reading the bodies of the northbound API. Each error is a 400 that points at the member."""

import contextlib
from collections.abc import Iterator
from typing import Any

import msgspec
from msgspec.structs import replace

from nf.pfd.model import RULE_FIELDS, Pfd, PfdData, PfdManagement, PfdManagementPatch
from nf.pfd.rules.validation import RuleError, admit_pfd, check_size
from nf.sbi.body import convert, merge_patch, without_empty_lists
from nf.sbi.problem import Problem, incorrect, malformed


def read_management(value: Any) -> PfdManagement:
    # msgspec does not say which key of a map is at fault, so each value is first checked alone.
    datas = {}
    for name, data in _members(value, "pfdDatas").items():
        with _under("pfdDatas", name):
            datas[name] = read_data(data, name)
    checked = {**value, "pfdDatas": msgspec.to_builtins(datas)} if datas else value
    return convert(checked, PfdManagement)


def read_data(value: Any, application_id: str) -> PfdData:
    pfds = {}
    for name, member in _members(value, "pfds").items():
        with _under("pfds", name):
            pfd = convert(_tidied(member), Pfd)
            if pfd.pfd_id != name:
                raise RuleError("/pfdId", "must equal its key in pfds")
            pfds[name] = admit_pfd(pfd)
    unread = {**value, "pfds": {}} if pfds else value
    data = replace(convert(unread, PfdData), pfds=pfds)
    if data.external_app_id != application_id:
        raise incorrect("/externalAppId", "must equal the id under which it is given")
    with _under("pfds"):
        check_size(data.pfds.values())
    return data


def patch_management(current: PfdManagement, patch: Any) -> PfdManagement:
    datas = dict(current.pfd_datas)
    for name, member in patched_applications(patch).items():
        if member is None:
            datas.pop(name, None)
            continue
        with _under("pfdDatas", name):
            datas[name] = patch_data(datas.get(name), member, name)
    if not datas:
        raise incorrect("/pfdDatas", "would leave no application: delete the transaction instead")
    destination = convert(patch, PfdManagementPatch).notification_destination
    if destination is msgspec.UNSET:
        destination = current.notification_destination
    return PfdManagement(datas, notification_destination=destination or "")


def patched_applications(patch: Any) -> dict[str, Any]:
    """The `pfdDatas` of a transaction's patch, which maps application ids to their patches."""
    if not isinstance(patch, dict):
        raise malformed("the body must be an object")
    if "pfdDatas" in patch and not _members(patch, "pfdDatas"):
        raise incorrect("/pfdDatas", "must name at least one application", mandatory=False)
    return _members(patch, "pfdDatas")


def patch_data(current: PfdData | None, patch: Any, application_id: str) -> PfdData:
    """Applies a merge patch (RFC 7396) to one application.

    A null removes a PFD. So does a PFD with nothing but its id, since the schema allows no null.
    """
    merged = merge_patch(msgspec.to_builtins(current), patch)
    for name, member in _members(patch, "pfds").items():
        if member == {"pfdId": name}:
            del merged["pfds"][name]
    return read_data(merged, application_id)


def _members(value: Any, name: str) -> dict[str, Any]:
    """The map under `name`, or an empty one if `value` has no such map."""
    found = value.get(name) if isinstance(value, dict) else None
    return found if isinstance(found, dict) else {}


def _tidied(pfd: Any) -> Any:
    """A PFD without its empty lists and without an empty `sourceNfType`, which mean nothing.

    A PFD that has no rule is left as it is, so that the error can point at its empty list.
    """
    if not (isinstance(pfd, dict) and any(map(pfd.get, RULE_FIELDS))):
        return pfd
    return without_empty_lists({n: v for n, v in pfd.items() if (n, v) != ("sourceNfType", "")})


@contextlib.contextmanager
def _under(*path: str) -> Iterator[None]:
    """Puts `path` before the JSON pointer of any error that the block raises."""
    prefix = "".join("/" + step.replace("~", "~0").replace("/", "~1") for step in path)
    try:
        yield
    except RuleError as error:
        raise incorrect(prefix + error.pointer, str(error)) from None
    except Problem as problem:
        raise Problem(400, problem.cause, problem.detail, param=prefix + problem.param) from None
