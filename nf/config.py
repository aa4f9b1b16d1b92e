"""Settings: flags, then the environment (`NF_SECTION__KEY`), then a TOML file, then defaults."""

import difflib
import json
import math
import os
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any, get_args, get_origin

import msgspec

from nf.base.errors import UserError
from nf.base.logs import LogSettings
from nf.base.settings import SettingsSection
from nf.base.textfile import home_path, read_text
from nf.bdt.settings import BdtSettings
from nf.bsf.settings import BsfSettings
from nf.http.settings import OverloadSettings, ServerSettings
from nf.notifier.settings import NotifierSettings
from nf.nrf.settings import NrfSettings
from nf.ops.settings import OpsSettings
from nf.pfd.settings import PfdSettings
from nf.sbi.body import explain
from nf.security.tls import TlsSettings
from nf.security.tokens import OAuth2Settings
from nf.store.servers.url import mask_password
from nf.store.settings import RedisSettings

Tables = dict[str, dict[str, Any]]

_BOOLEANS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


class Settings(SettingsSection, frozen=True):
    server: ServerSettings = ServerSettings()
    ops: OpsSettings = OpsSettings()
    redis: RedisSettings = RedisSettings()
    log: LogSettings = LogSettings()
    overload: OverloadSettings = OverloadSettings()
    tls: TlsSettings = TlsSettings()
    oauth2: OAuth2Settings = OAuth2Settings()
    nrf: NrfSettings = NrfSettings()
    notifier: NotifierSettings = NotifierSettings()
    bsf: BsfSettings = BsfSettings()
    pfd: PfdSettings = PfdSettings()
    bdt: BdtSettings = BdtSettings()


SECTIONS = {
    section.name: {key.name: key for key in msgspec.structs.fields(section.type)}
    for section in msgspec.structs.fields(Settings)
}


def load(file: str | None, environment: Mapping[str, str], flags: Mapping[str, Any]) -> Settings:
    """`flags` is keyed by `section.key`, with None for a flag that was not given."""
    file = file or environment.get("NF_CONFIG")
    given = [
        *(_from_file(file) if file else ()),
        *_from_environment(environment),
        *((name, value, "the command line") for name, value in flags.items() if value is not None),
    ]
    tables: Tables = {}
    for name, value, source in given:
        section, _, key = name.partition(".")
        tables.setdefault(section, {})[key] = _checked(section, key, value, source)
    try:
        return msgspec.convert(tables, Settings)
    except msgspec.ValidationError as error:
        pointer, reason = explain(error)
        raise UserError(f"settings in [{pointer[1:].replace('/', '.')}]: {reason}") from None


def about_key(key: msgspec.structs.FieldInfo) -> msgspec.Meta:
    meta: msgspec.Meta = get_args(key.type)[1]
    return meta


def check_files(settings: Settings) -> None:
    """Some files are first read long after start-up, which is too late to learn of a slip."""
    directory = settings.redis.data_path
    nearest = next(path for path in (directory, *directory.parents) if os.path.exists(path))
    if not (settings.redis.url or (nearest.is_dir() and os.access(nearest, os.W_OK))):
        raise UserError(f"redis.data_dir: {nearest} is not a directory that can be written")
    for section, keys in SECTIONS.items():
        for name in keys:
            if name.endswith("_file") and (path := getattr(getattr(settings, section), name)):
                try:
                    home_path(path).open("rb").close()
                except OSError as error:
                    reason = f"cannot read {path}: {error.strerror}"
                    raise UserError(f"{section}.{name}: {reason}") from None


def doubts(settings: Settings) -> list[str]:
    """What is allowed, but more often a slip."""
    found = []
    if settings.oauth2.issuer and not settings.oauth2.public_key_file:
        found.append("oauth2.issuer is set, but without oauth2.public_key_file no token is checked")
    if settings.tls.cert_file and settings.server.api_root.startswith("http://"):
        found.append("the port takes only TLS, but server.api_root begins with http://")
    return found


def masked(settings: Settings) -> Tables:
    tables: Tables = msgspec.to_builtins(settings)
    for section, keys in SECTIONS.items():
        for name, key in keys.items():
            if (about_key(key).extra or {}).get("secret") and tables[section][name]:
                tables[section][name] = "***"
    tables["redis"]["url"] = mask_password(settings.redis.url)
    return tables


def _from_file(file: str) -> Iterable[tuple[str, Any, str]]:
    try:
        document = tomllib.loads(read_text(file))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UserError(f"{file} is not valid TOML: {error}") from None
    for section, table in document.items():
        if not isinstance(table, dict):
            homes = [name for name, keys in SECTIONS.items() if section.lower() in keys]
            hint = f", such as [{homes[0]}]" if homes else ""
            raise UserError(f"{section} (from {file}) must be inside a section{hint}")
        if section.lower() not in SECTIONS:
            raise _unknown(f"section [{section}]", section, SECTIONS, file)
        for key, value in table.items():
            yield f"{section}.{key}".lower(), value, file


def _from_environment(environment: Mapping[str, str]) -> Iterable[tuple[str, Any, str]]:
    for variable, value in sorted(environment.items()):
        if not variable.startswith("NF_"):
            continue
        section, separator, key = variable[3:].lower().partition("__")
        if separator:
            yield f"{section}.{key}", value, variable
            continue
        # Kubernetes injects NF_PORT, NF_SERVICE_HOST, NF_OPS_PORT=tcp://… and the like. Anything
        # else that spells a setting is a slip, and ignoring it could mean the wrong store.
        section, _, key = section.partition("_")
        if key in SECTIONS.get(section, ()) and not value.startswith("tcp://"):
            right = f"NF_{section}__{key}".upper()
            raise UserError(f"{variable} is not a setting; write {right}, with two underscores")


def _checked(section: str, name: str, value: Any, source: str) -> Any:
    if name not in SECTIONS.get(section, ()):
        names = [f"{s}.{key}" for s, keys in SECTIONS.items() for key in keys]
        raise _unknown(f"setting {section}.{name}", f"{section}.{name}", names, source)
    key = SECTIONS[section][name]
    kind = get_args(key.type)[0]
    choices = [choice for choice in get_args(kind) if isinstance(choice, str)]
    try:
        if isinstance(value, str) and kind is not str:
            value = value.strip().lower() if choices else _from_text(value.strip(), kind)
        if isinstance(value, float) and not math.isfinite(value):
            raise ValueError("must be a finite number")
        msgspec.convert(value, key.type)
    except msgspec.ValidationError as error:
        pointer, reason = explain(error)
        reason = f"must be one of {', '.join(choices)}" if choices else reason
        place = f"{section}.{name}{pointer.replace('/', '.')}"
        raise UserError(f"{place} (from {source}): {reason}") from None
    except ValueError as error:
        raise UserError(f"{section}.{name} (from {source}): {error}") from None
    return value


def _from_text(text: str, kind: Any) -> Any:
    """A value as the environment gives it: lists are comma-separated or JSON, tables JSON."""
    if kind is bool:
        return _BOOLEANS.get(text.lower(), text)
    if get_origin(kind) in (tuple, list) and not text.startswith("["):
        return [item.strip() for item in text.split(",") if item.strip()]
    try:
        return json.loads(text)
    except ValueError as error:
        if text.startswith(("[", "{")):
            raise ValueError(f"is not valid JSON: {error}") from None
        return text


def _unknown(what: str, name: str, known: Iterable[str], source: str) -> UserError:
    close = difflib.get_close_matches(name.lower(), list(known), n=1)
    hint = f"; did you mean {close[0]}?" if close else ""
    return UserError(f"unknown {what} (from {source}){hint}")
