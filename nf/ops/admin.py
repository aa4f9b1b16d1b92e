"""Who may use the admin API."""

import hmac

from nf.base.errors import UserError
from nf.base.hosts import is_loopback
from nf.base.settings import read_secret
from nf.ops.settings import OpsSettings
from nf.sbi.message import Request
from nf.sbi.problem import Problem


def check_admin(request: Request, settings: OpsSettings, listening_on: str) -> None:
    try:
        token = read_secret(settings.admin_token, settings.admin_token_file)
    except UserError:
        raise Problem(503, "SYSTEM_FAILURE", "ops.admin_token_file cannot be read") from None
    if token:
        scheme, _, given = request.headers.get(b"authorization", b"").partition(b" ")
        if scheme.lower() != b"bearer" or not hmac.compare_digest(given.strip(), token.encode()):
            challenge = ((b"www-authenticate", b'Bearer realm="nf admin"'),)
            raise Problem(401, "", "the admin API needs its bearer token", headers=challenge)
    elif settings.admin_token_file or not is_loopback(listening_on):
        raise Problem(403, "", "the admin API is off: set ops.admin_token to turn it on")
    else:
        # A web page can reach loopback through a name that it controls.
        authority = request.headers.get(b"host", b"").decode(errors="replace")
        if not (is_loopback(authority) or is_loopback(authority.rpartition(":")[0])):
            raise Problem(403, "", "without a token, the admin API answers only as localhost")
