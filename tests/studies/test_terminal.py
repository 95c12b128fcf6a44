"""What a command says while it works, and when."""

import time

from epijax.cli import terminal
from epijax.report import document
from epijax.runtime.progress import under_way


def test_long_work_gives_plain_lines_where_there_is_no_terminal(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "_FIRST_SILENCE", 0.2)
    said, deadline = "", time.monotonic() + 30
    with terminal._working(shown=True), under_way("Compiling"):
        while "\n" not in said and time.monotonic() < deadline:
            time.sleep(0.05)
            said += capsys.readouterr().err
    assert said.endswith(" s] Compiling\n")


def test_the_result_is_printed_before_a_figure_is_drawn(cli, monkeypatch):
    order, draw, show = [], document.as_svg, terminal._show
    monkeypatch.setattr(document, "as_svg", lambda x: order.append("drawn") or draw(x))
    monkeypatch.setattr(terminal, "_show", lambda x: order.append("shown") or show(x))
    run = cli("simulate", "lu")
    assert order[:2] == ["shown", "drawn"]
    assert run.out.splitlines()[-1].startswith("Report: ")


def test_a_closed_pipe_does_not_cost_the_result(cli, monkeypatch, tmp_path):
    def show(report):
        raise BrokenPipeError

    monkeypatch.setattr(terminal, "_show", show)
    cli("simulate", "lu", "--out", "kept")
    assert (tmp_path / "kept" / "report.html").exists()
