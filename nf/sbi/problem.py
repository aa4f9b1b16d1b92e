"""Errors as ProblemDetails (TS 29.571 clause 5.2.4.1), with the causes of TS 29.500."""

import contextlib
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

import msgspec

from nf.events.model import Failure
from nf.sbi.message import Headers, Response

RETRY_AFTER: Headers = ((b"retry-after", b"1"),)

_PROBLEM_HEADERS: Headers = ((b"content-type", b"application/problem+json"),)
_MAX_ECHO = 300
_LONGEST_PROBLEM = 16 * 1024
_FAILURES = {
    **dict.fromkeys((401, 403), Failure.NOT_ALLOWED),
    **dict.fromkeys((404, 410), Failure.NOT_FOUND),
    **dict.fromkeys((408, 504), Failure.TOO_LATE),
    **dict.fromkeys((429, 503), Failure.OVERLOADED),
}


class Problem(Exception):
    """An error that becomes the response when it is raised anywhere under a handler."""

    def __init__(
        self,
        status: int,
        cause: str,
        detail: str,
        *,
        param: str = "",
        headers: Headers = (),
        members: Mapping[str, Any] | None = None,
        failure: str = "",
    ) -> None:
        """`param` is a JSON pointer into the body, or `query NAME` or `header NAME`.

        `failure` is the reason for the history, if that is not the usual one for the status.
        """
        super().__init__(detail)
        self.status = status
        self.cause = cause
        self.detail = detail[:_MAX_ECHO]
        self.param = param[:_MAX_ECHO]
        self.headers = headers
        self.members = members or {}
        self.failure = failure

    def response(self) -> Response:
        body: dict[str, Any] = {
            "title": HTTPStatus(self.status).phrase,
            "status": self.status,
            "detail": f"{self.param}: {self.detail}" if self.param else self.detail,
        }
        if self.cause:
            body["cause"] = self.cause
        if self.param:
            body["invalidParams"] = [{"param": self.param, "reason": self.detail}]
        encoded = msgspec.json.encode({**body, **self.members})
        return Response(self.status, encoded, _PROBLEM_HEADERS + self.headers, self.failure)


def failure_for(status: int) -> Failure:
    """The usual reason for an error of ours that has this status."""
    return _FAILURES.get(status, Failure.BAD_REQUEST if status < 500 else Failure.INTERNAL_ERROR)


def refusal_in(response: Response) -> str:
    """What an error response, ours or a peer's, says in its ProblemDetails or PFD reports."""
    with contextlib.suppress(ValueError, msgspec.DecodeError, RecursionError):
        match msgspec.json.decode(response.body[:_LONGEST_PROBLEM]):
            case {"cause": str(cause), "detail": str(detail)}:
                return f"{detail[: 2 * _MAX_ECHO]} ({cause[:_MAX_ECHO]})"
            case {"detail": str(text)} | {"cause": str(text)} | {"failureCode": str(text)}:
                return text[: 2 * _MAX_ECHO]
            case [{"failureCode": str(text)}, *_]:
                return text[:_MAX_ECHO]
    return next((status.phrase for status in HTTPStatus if status == response.status), "")


def missing(pointer: str, reason: str = "is required") -> Problem:
    return Problem(400, "MANDATORY_IE_MISSING", reason, param=pointer)


def incorrect(pointer: str, reason: str, *, mandatory: bool = True) -> Problem:
    cause = "MANDATORY_IE_INCORRECT" if mandatory else "OPTIONAL_IE_INCORRECT"
    return Problem(400, cause, reason, param=pointer)


def incorrect_query(name: str, reason: str, *, mandatory: bool = False) -> Problem:
    cause = f"{'MANDATORY' if mandatory else 'OPTIONAL'}_QUERY_PARAM_INCORRECT"
    return Problem(400, cause, reason, param=f"query {name}")


def missing_query(name: str, reason: str = "is required") -> Problem:
    return Problem(400, "MANDATORY_QUERY_PARAM_MISSING", reason, param=f"query {name}")


def invalid_query(name: str, reason: str) -> Problem:
    return Problem(400, "INVALID_QUERY_PARAM", reason, param=f"query {name}")


def malformed(reason: str) -> Problem:
    return Problem(400, "INVALID_MSG_FORMAT", reason)


def too_large(limit: int) -> Problem:
    return Problem(413, "PAYLOAD_TOO_LARGE", f"the body is over the limit of {limit} bytes")


def too_long(limit: int) -> Problem:
    return Problem(414, "URI_TOO_LONG", f"the URI is over the limit of {limit} bytes")


def too_slow(seconds: float) -> Problem:
    return Problem(408, "REQUEST_TIMEOUT", f"the request did not arrive within {seconds:g} s")


def busy(detail: str) -> Problem:
    return Problem(503, "NF_CONGESTION", detail, headers=RETRY_AFTER)
