from datetime import datetime

import attrs
import numpy as np
import pytest
from daily_excess import DailyExcess, Progress, meters, record

import pipewarden as pw
from pipewarden._watch.packing import pack, unpack
from pipewarden.testing import check_resuming


def check(detector, **more):
    readings = pw.load_readings(record(**more), meters())
    return check_resuming(detector, None, readings, baseline="..2d")


def test_a_sound_detector_passes():
    assert [found.location for found in check(DailyExcess()).findings] == ["north", "south"]


def test_a_detector_that_drops_partial_days_fails():
    class Hasty(DailyExcess):
        def resume(self, case, state):
            result, checkpoint = super().resume(case, state)
            return result, pw.Checkpoint(checkpoint.state)

    with pytest.raises(AssertionError, match="in one run"):
        check(Hasty())


def test_a_detector_that_forgets_its_findings_fails():
    class Forgetful(DailyExcess):
        def resume(self, case, state):
            return super().resume(case, None)

    with pytest.raises(AssertionError, match="is gone"):
        check(Forgetful())


def test_a_record_without_findings_proves_nothing():
    with pytest.raises(AssertionError, match="nothing to compare"):
        check(DailyExcess(), leaks=())


def test_a_state_comes_back_as_it_was():
    found = pw.Finding("leak", "p1", ["p1"], datetime(2024, 1, 2), size=np.float32(2))
    plain = {(1, "a"): [None, True, 1e-320, float("inf"), {3}], 2: found, "": ("dict", ())}
    arrays = [np.eye(3)[:, ::2].T, np.zeros((0, 4), int), np.array(["ä", "bc"]), np.array(True)]
    rng = np.random.default_rng(5)
    rng.random()
    state = plain, Progress(arrays), rng
    again, progress, twin = unpack(pack(state, [Progress]), [Progress])
    assert again == plain
    assert twin.random() == rng.random()
    for array, copy in zip(arrays, progress.normal, strict=True):
        np.testing.assert_array_equal(copy, array, strict=True)
        assert copy.flags.writeable


def test_what_cannot_be_stored_is_named():
    with pytest.raises(pw.PipewardenError, match=r"state\['a'\]\[1\] is a Progress.*state_classes"):
        pack({"a": [0, Progress(None)]})
    with pytest.raises(pw.PipewardenError, match=r"state\.normal is a ndarray"):
        pack(attrs.evolve(Progress(None), normal=np.array([print])), [Progress])
