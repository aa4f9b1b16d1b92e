"""What the APIs of TS 29.122, which AFs call, have in common."""

import msgspec

from nf.sbi.body import explain
from nf.sbi.message import Request
from nf.sbi.problem import Problem, malformed
from nf.sbi.types import Identifier


def check_scs_as(request: Request) -> None:
    """Checks the `scsAsId` that begins the path. It must be the one that the AF's token names."""
    scs_as_id = request.params[0]
    if request.claims is not None and request.claims.get("sub") != scs_as_id:
        raise Problem(403, "", "the access token was issued to another SCS/AS")
    try:
        msgspec.convert(scs_as_id, Identifier)
    except msgspec.ValidationError as error:
        raise malformed(f"scsAsId: {explain(error)[1]}") from None
