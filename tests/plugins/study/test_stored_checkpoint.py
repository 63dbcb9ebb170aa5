"""A checkpoint of format 1, as stored. Its text must never be edited to make this pass."""

from pipewarden_study.api import read_study, run_study

STUDY = 'methods = ["nr"]\n[[scenarios]]\nleaks = [{ at = "c", flow = 0.1 }]\n'
STORED = """\
{"format": 1, "kind": "study-checkpoint"}
{"9a2b7802e1eaeeb1d1e5-0": {"events": 1, "detected": 1, "located": 0, "delays": [], \
"distances": [1234.0], "chances": 0, "false_alarms": 0, "promised": true, \
"code": "0", "seconds": 1}}
{"ac4a68d60da4b58cbafc-0": {"error": "as stored"}}
"""


def test_a_stored_checkpoint_is_resumed_whole(lab):
    (path := lab.folder / "stored.jsonl").write_text(STORED)
    comparison = run_study(read_study(lab.write(STUDY), trials=1), checkpoint=path)
    (row,) = comparison.detectors
    assert (row["location_error_m"], row["error"]) == (1234, "as stored")
    assert (row["mean_walk"], row["wrong_findings"], row["pfa_per"]) == (None, None, None)
    assert "before its code changed" in comparison.warnings[1]
    assert path.read_text() == STORED
