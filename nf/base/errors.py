"""Errors that an operator can put right, with the command line's exit status for each."""


class UserError(Exception):
    """An error that is shown without a traceback, so its message names the cause."""

    exit_status = 2


class NotFoundError(UserError):
    exit_status = 1


class UnavailableError(UserError):
    exit_status = 3
