import json
import logging

from nf.base.logs import JsonFormatter, TextFormatter

RECORD = logging.makeLogRecord({"msg": "a\nb", "levelname": "INFO", "peer": "\x1b[2J\u202e"})


def test_text_cannot_forge_a_line_or_steer_a_terminal():
    assert TextFormatter().format(RECORD).endswith(r"INFO    a\nb  peer=\x1b[2J\u202e")


def test_json_is_one_line_with_the_fields():
    line = JsonFormatter().format(RECORD)
    assert line.isprintable()
    assert json.loads(line).items() >= {"message": "a\nb", "peer": "\x1b[2J\u202e"}.items()
