"""The NWDAF's callback. Only the NWDAF knows the secret in its URI."""

import hmac

from nf.bdt.api.requests import tolerated
from nf.bdt.procedures.nwdaf import Reports
from nf.bdt.rules.analytics import Events
from nf.bdt.store.nwdaf import NwdafStore
from nf.sbi.body import convert, parse_json
from nf.sbi.message import NO_CONTENT, Request, Response
from nf.sbi.problem import Problem
from nf.sbi.routing import Api, Route

CALLBACK_ROOT = "/callbacks/v1/nwdaf"


def callback_api(reports: Reports, stored: NwdafStore) -> Api:
    async def take(request: Request) -> Response:
        if not hmac.compare_digest(request.params[0].encode(), await stored.secret()):
            raise Problem(404, "SUBSCRIPTION_NOT_FOUND", "no subscription has this callback")
        body = tolerated(parse_json(request.body))
        # The OpenAPI has an array of notifications; a single one is understood too.
        several = isinstance(body, list)
        await reports.apply(convert(body, list[Events]) if several else [convert(body, Events)])
        return NO_CONTENT

    return Api("bdt", CALLBACK_ROOT, [Route("POST", "/{secret}", "nwdaf_report", take)])
