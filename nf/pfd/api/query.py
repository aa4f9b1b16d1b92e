"""The query parameter by which a caller of either API offers features."""

import msgspec

from nf.sbi.body import explain
from nf.sbi.problem import incorrect_query, invalid_query
from nf.sbi.types import SupportedFeatures


def offered_features(query: dict[str, list[str]], parameter: str) -> str | None:
    if not (values := query[parameter]):
        return None
    if len(set(values)) > 1:
        reason = "is given more than once"
        raise invalid_query(parameter, reason)
    try:
        offered: str = msgspec.convert(values[0], SupportedFeatures)
    except msgspec.ValidationError as error:
        raise incorrect_query(parameter, explain(error)[1]) from None
    return offered
