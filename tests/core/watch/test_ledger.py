import pytest

import pipewarden as pw
from pipewarden._watch.ledger import Ledger


def events(*runs, **flags):
    """Return the events of the last of several runs, each a list of findings."""
    ledger = Ledger()
    for now, findings in enumerate(runs, start=10):
        last = flags if now == 9 + len(runs) else {}
        ledger.follow(findings, 0.0, now, **{"conclusive": True, "from_start": True} | last)
        told = ledger.take_events("town", now)
    return [(event["id"], event["change"], event["reason"]) for event in told]


def ranked(**chances):
    pipes = [{"id": id_, "probability": chance} for id_, chance in chances.items()]
    return pw.Finding(
        "leak", "a", detected=1, details={"refined_location": pipes[0]["id"], "pipes": pipes}
    )


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (ranked(a=0.6, b=0.4), ranked(b=0.6, a=0.4), None),
        (ranked(a=0.6, b=0.4), ranked(b=0.8, a=0.2), "place"),
        (pw.Finding("leak", "a", "ab"), pw.Finding("leak", "b", "ab"), None),
        (pw.Finding("leak", "a", "ab"), pw.Finding("leak", "b", "bc"), "place"),
        (pw.Finding("leak", 430.0), pw.Finding("leak", 432.0, [428.0, 436.0]), None),
        (pw.Finding("leak", 400.0), pw.Finding("leak", 432.0, [428.0, 436.0]), "place"),
        (pw.Finding("leak", size=4), pw.Finding("leak", size=6, size_sd=1.5), None),
        (pw.Finding("leak", size=4), pw.Finding("leak", size=6, size_sd=0.5), "size"),
        (pw.Finding("leak", detected=1, end=5), pw.Finding("leak", detected=1), "reopened"),
    ],
)
def test_only_a_change_that_matters_is_told(old, new, reason):
    assert events([old], [new]) == [("leak-1", "updated", reason)] * bool(reason)


def test_a_leak_elsewhere_is_another_finding():
    told = events([pw.Finding("leak", "a", "ab")], [pw.Finding("leak", "x", "xy")])
    assert told == [("leak-1", "closed", "withdrawn"), ("leak-2", "new", "found")]


def test_a_run_that_could_judge_nothing_withdraws_nothing():
    assert events([pw.Finding("leak", "a")], [], conclusive=False) == []


def test_what_a_new_start_finds_in_the_past_is_no_news():
    found = [pw.Finding("leak", "a", detected=1, end=3), pw.Finding("leak", "b", detected=2)]
    assert events(found, told_until=5) == [("leak-2", "new", "found")]
