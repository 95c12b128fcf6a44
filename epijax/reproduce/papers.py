"""The papers by their command-line names, and the report on some of them."""

import collections
import dataclasses
from collections.abc import Callable, Collection, Iterable, Sequence

import pandas as pd

from epijax.report.document import Chart, Report, ReportTable
from epijax.reproduce import daedalus, eichenbaum, flaschel, giuli_maugeri, kemp_benedict, lu
from epijax.reproduce.claims import RULE, Claim, Reproduction, Verdict
from epijax.runtime.errors import unknown
from epijax.runtime.progress import track
from epijax.studies.outcome import Outcome

PAPERS: dict[str, Callable[[], Reproduction]] = {
    "giuli-maugeri": giuli_maugeri.reproduce,
    "flaschel": flaschel.reproduce,
    "lu": lu.reproduce,
    "kemp-benedict": kemp_benedict.reproduce,
    "eichenbaum": eichenbaum.reproduce,
    "daedalus": daedalus.reproduce,
}


def run_reproductions(names: Sequence[str]) -> Outcome:
    """`trajectory.csv` is the first paper's main run; each other has a file named after it."""
    for name in names:
        if name not in PAPERS:
            raise unknown("paper", name, PAPERS)
    papers = {name: PAPERS[name]() for name in track(names, "Reproducing", len(names))}
    claims = [{"paper": name} | c.record() for name, p in papers.items() for c in p.claims]
    counts = _counts(claim for paper in papers.values() for claim in paper.claims)
    report = Report(
        title="Published figures, recomputed",
        lead=(
            f"Of {len(claims)} figures published in {len(papers)} paper{'s' * (len(papers) > 1)}: "
            f"{_in_words(counts)}."
        ),
        blocks=[
            *_overview(papers.values()),
            *(x for paper in papers.values() for x in _blocks(paper)),
        ],
        notes=[f"{paper.title}: {note}" for paper in papers.values() for note in paper.notes],
    )
    files = ["trajectory", *(f"trajectory-{name}" for name in names[1:])]
    tables = {f: p.trajectory.to_frame() for f, p in zip(files, papers.values(), strict=True)}
    findings = {"papers": list(papers), "rule": RULE, "verdicts": counts, "claims": claims}
    sources = {name: sha for paper in papers.values() for name, sha in paper.sources.items()}
    return Outcome(None, findings, tables | {"claims": pd.DataFrame(claims)}, report, sources)


def _overview(papers: Collection[Reproduction]) -> list[ReportTable]:
    rows = [{"paper": paper.title, **_counts(paper.claims)} for paper in papers]
    return [
        *[ReportTable("By paper", pd.DataFrame(rows), headline=True)] * (len(papers) > 1),
        ReportTable("How a figure is judged", pd.DataFrame({"Rule": [RULE]}), headline=True),
    ]


def _blocks(paper: Reproduction) -> list[ReportTable | Chart]:
    """The claims, their reasons and caveats, each given once, and the charts."""
    claims = pd.DataFrame([claim.record() | {"computed": claim.shown()} for claim in paper.claims])
    reasons = claims.pop("reason")
    numbers = {text: n for n, text in enumerate(dict.fromkeys(filter(None, reasons)), start=1)}
    claims["reason"] = [str(numbers.get(text, "")) for text in reasons]
    tables = {f"{paper.title}: {_in_words(_counts(paper.claims))}": claims}
    if numbers:
        tables["Reasons and caveats"] = pd.DataFrame(
            {"": numbers.values(), "reason or caveat": list(numbers)}
        )
    return [
        *(
            ReportTable(t, frame.rename(columns=str.capitalize), headline=True)
            for t, frame in tables.items()
        ),
        *(dataclasses.replace(c, title=f"{paper.title}, {c.title}") for c in paper.charts),
    ]


def _counts(claims: Iterable[Claim]) -> dict[str, int]:
    found = collections.Counter(claim.verdict for claim in claims)
    return {str(verdict): found[verdict] for verdict in Verdict}


def _in_words(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {verdict}" for verdict, count in counts.items() if count)
