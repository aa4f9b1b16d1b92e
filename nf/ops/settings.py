from typing import Annotated

from nf.base.settings import SettingsSection, about


class OpsSettings(SettingsSection, frozen=True):
    host: Annotated[str, about("Address of the ops port; empty follows `server.host`.")] = ""
    port: Annotated[
        int, about("Port for probes, metrics and the admin API; 0 picks one.", ge=0, le=65535)
    ] = 9777
    admin_token: Annotated[
        str, about("Bearer token for the admin API, which needs one beyond loopback.", secret=True)
    ] = ""
    admin_token_file: Annotated[str, about("File with that token, read at each request.")] = ""
