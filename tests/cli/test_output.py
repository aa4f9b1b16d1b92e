import time

from hypothesis import given, settings
from hypothesis import strategies as st
from rich.cells import cell_len

from nf.base.words import counted
from nf.cli.terminal import progress
from nf.cli.terminal.output import print_line, print_table
from nf.cli.terminal.progress import Progress, working
from nf.cli.terminal.tables import fit
from tests.support.commands import terminal

ID = "6ba7b810-9dad-41d1-80b4-00c04fd430c8"


def on_terminal(header, rows, **options):
    with terminal() as shown:
        print_table(header, rows, **options)
    return shown().splitlines()


def test_a_pipe_gets_one_line_for_each_row_however_long(capsys):
    print_table(("ID", "NAME", "N"), [(ID, "動画 " * 20, 0), ("b", None, "")], spare=["N"])
    assert capsys.readouterr().out == (
        f"{'ID':36}  {'NAME':60}  N\n{ID}  {'動画 ' * 20}  0\n{'b':36}  {'-':60}  -\n"
    )


def test_wide_characters_are_aligned_and_text_stays_text():
    lines = on_terminal(("NAME", "N"), [("動画配信", 1), ("[b]:x:", 2), ("\x1b[2J", 3)])
    assert lines == ["NAME      N", "動画配信  1", "[b]:x:    2", "\\x1b[2J   3"]


def test_a_wide_table_wraps_between_words_and_drops_empty_columns():
    error = "[bold]cannot connect to the subscriber, which refused the connection"
    assert on_terminal(("ID", "DOMAIN", "ERROR"), [(ID, None, error)]) == [
        f"{'ID':36}  ERROR",
        f"{ID}  [bold]cannot connect to the subscriber,",
        f"{'':36}  which refused the connection",
    ]


def test_spare_columns_go_before_rows_become_blocks():
    header, row = ("ID", "URI", "STATE"), (ID, "http://smf.example.org:8000/notify/pfds", "late")
    assert on_terminal(header, [row], spare=["STATE", "URI"]) == [
        f"{'ID':36}  URI",
        f"{ID}  {row[1]}",
        "Not shown: STATE. Widen the terminal, or pipe the output.",
    ]
    assert on_terminal(header, [(ID, row[1] * 2, "late")], spare=["STATE", "URI"])[1].endswith(
        "late"
    )
    block = [f"ID     {ID}", f"URI    {row[1]}", "STATE  late"]
    assert on_terminal(header, [row, row]) == [*block, "", *block]


_TEXT = st.text("ab 動", min_size=1, max_size=60).map(lambda text: text.strip() or "-")


@settings(max_examples=60)
@given(st.lists(st.tuples(_TEXT, _TEXT, _TEXT), min_size=1, max_size=3), st.integers(50, 120))
def test_any_table_fits_and_loses_nothing(rows, width):
    cells = [("SERVICE", "ID", "A", "B", "C"), *(("pfd", ID, *row) for row in rows)]
    lines = list(fit(cells, width, ()))
    assert max(map(cell_len, lines)) <= width
    assert sum(ID in line for line in lines) == len(rows)
    assert "".join(lines).count("動") == str(rows).count("動")


def wait_for(text, shown):
    deadline = time.monotonic() + 20
    while text not in shown():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_progress_moves_by_itself_and_makes_way_for_other_lines(monkeypatch):
    monkeypatch.setattr(progress, "DELAYS_ON_TERMINAL", (0, 0.01))
    with terminal("stderr") as shown, working("Reading"):
        wait_for("\rReading (", shown)
        with Progress("bindings") as counter:
            counter.add(1200)
            wait_for("\r1,200 bindings (", shown)
            print_line("a note", err=True)
    assert "\r\x1b[Ka note\n" in shown()
    assert shown().endswith(("\r\x1b[K", "a note\n"))


def test_progress_is_whole_lines_in_a_log_and_a_quick_step_shows_none(monkeypatch, capsys):
    with working("Quick"):
        pass
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "DELAYS_ELSEWHERE", (0, 60))
    with working("Slow"):
        wait_for("s)\n", lambda: capsys.readouterr().err)


def test_counts_agree_with_their_nouns():
    assert [counted(1, "binding"), counted(1200, "binding"), counted(0, "policy", "policies")] == [
        "1 binding",
        "1,200 bindings",
        "0 policies",
    ]
