"""When to try again."""

from email.utils import parsedate_to_datetime

MAX_RETRY_AFTER = 3600.0


def retry_after(header: bytes | None, now: float) -> float:
    """The seconds that a Retry-After field asks for, within reason; 0 if it makes no sense."""
    text = (header or b"").decode("ascii", "replace").strip()
    try:
        seconds = float(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - now
    except (ValueError, OverflowError):
        return 0.0
    return min(max(seconds, 0.0), MAX_RETRY_AFTER)
