"""Loading and checking the settings of every package, and choosing the store that they name.

Flags override the environment (`NF_SECTION__KEY`), which overrides a TOML file and the defaults.
"""

import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple, get_args

import msgspec

from nf.base import sources
from nf.base.durations import parse_duration
from nf.base.errors import UserError
from nf.base.hosts import HostList, is_loopback
from nf.base.logs import LogSettings
from nf.base.settings import SettingsSection
from nf.base.sources import GivenSetting, Rank
from nf.base.textfile import home_path
from nf.bdt.settings import BdtSettings
from nf.bsf.settings import BsfSettings
from nf.diameter.settings import DiameterSettings
from nf.events.settings import HistorySettings
from nf.http.settings import OverloadSettings, ServerSettings
from nf.notifier.settings import NotifierSettings
from nf.nrf.settings import NrfSettings
from nf.ops.settings import OpsSettings
from nf.pfd.settings import PfdSettings
from nf.sbi.body import explain
from nf.security.tls import TlsSettings
from nf.security.tokens import OAuth2Settings
from nf.store.servers.program import find_program
from nf.store.servers.url import mask_password
from nf.store.settings import RedisSettings

Tables = dict[str, dict[str, Any]]

# Settings that apply to a Redis at a URL, and would be wrong for the embedded store.
_OF_A_URL = {
    f"redis.{key}"
    for key in (
        *("url", "username", "username_file", "password", "password_file", "wait_replicas"),
        *("sentinel_username", "sentinel_password", "sentinel_password_file"),
        *("ca_file", "cert_file", "key_file"),
    )
}
# The container image always sets this directory, so it does not show which store the user wants.
_IMAGE_DATA_DIR = "/var/lib/nf"


class Settings(SettingsSection, frozen=True):
    server: ServerSettings = ServerSettings()
    ops: OpsSettings = OpsSettings()
    redis: RedisSettings = RedisSettings()
    log: LogSettings = LogSettings()
    history: HistorySettings = HistorySettings()
    overload: OverloadSettings = OverloadSettings()
    tls: TlsSettings = TlsSettings()
    oauth2: OAuth2Settings = OAuth2Settings()
    nrf: NrfSettings = NrfSettings()
    notifier: NotifierSettings = NotifierSettings()
    bsf: BsfSettings = BsfSettings()
    pfd: PfdSettings = PfdSettings()
    bdt: BdtSettings = BdtSettings()
    diameter: DiameterSettings = DiameterSettings()


SECTIONS = {
    section.name: {key.name: key for key in msgspec.structs.fields(section.type)}
    for section in msgspec.structs.fields(Settings)
}


class StoreChoice(NamedTuple):
    """How the store was chosen, for telling the operator."""

    origin: str
    """What named the store, such as "from --data-dir"."""
    warnings: list[str]
    contested: bool = False
    """True if a URL is used, although a flag or the environment names a directory."""


class Sources(NamedTuple):
    """Where a process has its settings from, so that it can read them again."""

    file: str
    """Empty if there is no settings file."""
    environment: Mapping[str, str]
    flags: Mapping[str, Any]
    version: sources.FileVersion | None
    """The version that the file had just before it was first read."""

    @classmethod
    def of(
        cls, file: str | None, environment: Mapping[str, str], flags: Mapping[str, Any]
    ) -> "Sources":
        file = file or environment.get("NF_CONFIG", "")
        return cls(file, environment, flags, sources.file_version(file) if file else None)


def resolve(
    file: str | None, environment: Mapping[str, str], flags: Mapping[str, Any]
) -> tuple[Settings, StoreChoice]:
    """Loads the settings. `flags` is keyed by `section.key`, with None for a flag not given."""
    unnamed = file == ""
    file = file or environment.get("NF_CONFIG")
    read = [
        *(sources.from_file(file, SECTIONS) if file else ()),
        *sources.from_environment(environment, SECTIONS),
        *sources.from_flags(flags),
    ]
    given, choice = _choose_store([each._replace(value=_checked(each)) for each in read])
    if unnamed:
        choice.warnings.append("--config is empty, and so is not used")
    tables: Tables = {}
    for each in given:
        section, _, key = each.name.partition(".")
        tables.setdefault(section, {})[key] = each.value
    try:
        return msgspec.convert(tables, Settings), choice
    except msgspec.ValidationError as error:
        pointer, reason = explain(error)
        raise UserError(f"settings in [{pointer[1:].replace('/', '.')}]: {reason}") from None


def about_key(key: msgspec.structs.FieldInfo) -> msgspec.Meta:
    meta: msgspec.Meta = get_args(key.type)[1]
    return meta


RELOADABLE = frozenset(
    f"{section}.{name}"
    for section, keys in SECTIONS.items()
    for name, key in keys.items()
    if (about_key(key).extra or {}).get("reloadable")
)
"""The settings that change without a restart, as `section.key`."""


def check_data_dir(settings: Settings) -> None:
    directory = settings.redis.data_path
    nearest = next(path for path in (directory, *directory.parents) if os.path.exists(path))
    if not (settings.redis.url or (nearest.is_dir() and os.access(nearest, os.W_OK))):
        raise UserError(f"redis.data_dir: {nearest} is not a directory that can be written")


def check_files(settings: Settings) -> None:
    """Checks that the named files can be read. Some are first needed long after start-up."""
    check_data_dir(settings)
    if (program := settings.redis.program.strip()) and not settings.redis.url:
        find_program(program)
    for section, keys in SECTIONS.items():
        for name in keys:
            if name.endswith("_file") and (path := getattr(getattr(settings, section), name)):
                try:
                    home_path(path).open("rb").close()
                except OSError as error:
                    reason = f"cannot read {path}: {error.strerror}"
                    raise UserError(f"{section}.{name}: {reason}") from None


def warnings_about(settings: Settings) -> list[str]:
    """The warnings about settings that are allowed, but are probably a mistake."""
    found = []
    if settings.oauth2.issuer and not settings.oauth2.public_key_file:
        found.append("oauth2.issuer is set, but without oauth2.public_key_file no token is checked")
    if settings.tls.cert_file and settings.server.api_root.startswith("http://"):
        found.append("the port takes only TLS, but server.api_root begins with http://")
    diameter = settings.diameter
    for name in ("n5", "fallback"):
        if getattr(diameter, name) and not diameter.enabled:
            found.append(f"diameter.{name} is set, but diameter.enabled is not")
    exposed = diameter.enabled and not is_loopback(diameter.host or settings.server.host)
    certified = settings.tls.client_ca_file and diameter.tls is not False
    if exposed and not (HostList(diameter.allow).networks or certified):
        found.append("diameter.allow lists no network, and any peer can claim a name that it lists")
    if "localhost" in HostList(diameter.allow).names:
        found.append("a name in diameter.allow is an Origin-Host; for localhost, write 127.0.0.1")
    return found


def masked(settings: Settings) -> Tables:
    """The settings as plain tables, with their secrets hidden."""
    tables: Tables = msgspec.to_builtins(settings)
    for section, keys in SECTIONS.items():
        for name, key in keys.items():
            if (about_key(key).extra or {}).get("secret") and tables[section][name]:
                tables[section][name] = "***"
    tables["redis"]["url"] = mask_password(settings.redis.url)
    return tables


def _choose_store(given: list[GivenSetting]) -> tuple[list[GivenSetting], StoreChoice]:
    """Chooses between the Redis at a URL and the embedded store. Returns the settings to use.

    `given` is in rising order of precedence: file, environment, flags. If a URL is given but is
    overridden, the settings that go with it, such as its password, are dropped too.
    """
    urls = [each for each in given if each.name == "redis.url"]
    directory = next((each for each in reversed(given) if each.name == "redis.data_dir"), None)
    url = urls[-1] if urls and urls[-1].value else None
    warnings = []
    if url and directory and directory.rank is Rank.FLAG and url.rank is not Rank.FLAG:
        warnings.append(f"the URL from {url.source} is not used, since --data-dir names the store")
        url = None
    if not url:
        gone = _OF_A_URL if any(each.value for each in urls) else set()
        origin = f"embedded, {_origin(directory, '--data-dir')}"
        return [each for each in given if each.name not in gone], StoreChoice(origin, warnings)

    if directory and directory.rank is Rank.FLAG:
        warnings.append("--data-dir is not used, since --redis-url names the store")
    elif directory and directory.rank > url.rank and directory.value != _IMAGE_DATA_DIR:
        warnings.append(
            f"{directory.source} is not used, since {url.source} sets redis.url;"
            " give --data-dir for the embedded store"
        )
    return given, StoreChoice(_origin(url, "--redis-url"), warnings, contested=bool(warnings))


def _origin(given: GivenSetting | None, flag: str) -> str:
    return f"from {flag if given.rank is Rank.FLAG else given.source}" if given else "the default"


def _checked(given: GivenSetting) -> Any:
    """Converts a given value to its setting's type.

    Raises UserError, which names the value's source, if the setting is unknown or the value is bad.
    """
    value, source = given.value, given.source
    section, _, name = given.name.partition(".")
    if name not in SECTIONS.get(section, ()):
        names = [f"{s}.{key}" for s, keys in SECTIONS.items() for key in keys]
        raise sources.unknown(f"setting {given.name}", given.name, names, source)
    key = SECTIONS[section][name]
    kind = get_args(key.type)[0]
    choices = [choice for choice in get_args(kind) if isinstance(choice, str)]
    timed = (about_key(key).extra or {}).get("duration")
    try:
        if isinstance(value, str) and kind is not str:
            value = value.strip().lower() if choices else sources.from_text(value.strip(), kind)
        if isinstance(value, dict) and kind == dict[str, str]:
            value = dict(sources.flattened(value))
        if isinstance(value, str) and timed:
            value = parse_duration(value)
            if kind is int and isinstance(value, float):
                raise ValueError("must be a whole number of seconds")
        if isinstance(value, float) and not math.isfinite(value):
            raise ValueError("must be a finite number")
        return msgspec.convert(value, key.type)
    except msgspec.ValidationError as error:
        pointer, reason = explain(error)
        reason = f"must be one of {', '.join(choices)}" if choices else reason
        reason += " seconds" if timed and reason[-1].isdigit() else ""
        place = f"{given.name}{pointer.replace('/', '.')}"
        raise UserError(f"{place} (from {source}): {reason}") from None
    except ValueError as error:
        raise UserError(f"{given.name} (from {source}): {error}") from None
