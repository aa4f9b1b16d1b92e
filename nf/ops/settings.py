"""The settings of the ops port: where it listens, and the tokens that guard it."""

from typing import Annotated

from nf.base.settings import SettingsSection, about


class OpsSettings(SettingsSection, frozen=True):
    host: Annotated[str, about("Address of the ops port; empty follows `server.host`.")] = ""
    port: Annotated[
        int,
        about("Port for the console, admin API, probes and metrics; 0 picks one.", ge=0, le=65535),
    ] = 9777
    admin_token: Annotated[
        str,
        about(
            "Token for the console and the admin API, which need one beyond loopback.", secret=True
        ),
    ] = ""
    admin_token_file: Annotated[str, about("File with that token, read at each request.")] = ""
    read_token: Annotated[
        str, about("A second token, which lets its holder look and change nothing.", secret=True)
    ] = ""
    read_token_file: Annotated[str, about("File with that token, read at each request.")] = ""

    def __post_init__(self) -> None:
        if self.read_token and self.read_token == self.admin_token:
            raise ValueError("read_token must differ from admin_token")
