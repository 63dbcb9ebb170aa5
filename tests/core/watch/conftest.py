import os
import sys
from pathlib import Path

import pytest

import pipewarden as pw
from pipewarden._watch import delivery

sys.path.insert(0, str(Path(__file__).parent))


class Site:
    """A folder that exports land in, and a watch on it."""

    def __init__(self, folder):
        from daily_excess import DailyExcess, meters

        self.exports, self.state = folder / "exports", folder / "town.sqlite"
        self.exports.mkdir(parents=True)
        self.settings = {"method": DailyExcess(), "sensors": meters(), "baseline": "..2d"}
        self.count = 0

    def export(self, frame, name=None):
        """Write a file that is a second newer than the one before."""
        self.count += 1
        path = self.exports / (name or f"{self.count}.csv")
        frame.to_csv(path, index=False)
        os.utime(path, (1e9 + self.count,) * 2)
        return path

    def run(self, *frames, network=None, **settings):
        for frame in frames:
            self.export(frame)
        return pw.watch(network, self.exports, state=self.state, **self.settings | settings)

    def daily(self, frame, **settings):
        """Export and run day by day; return the last update, and all events."""
        updates = [self.run(frame[n : n + 4], **settings) for n in range(0, len(frame), 4)]
        return updates[-1], [event for update in updates for event in update.events]

    def whole(self, frame, network=None, **settings):
        """Return the findings of `detect`."""
        settings = self.settings | settings
        readings = pw.load_readings(frame, settings.pop("sensors"), **settings.pop("dialect", {}))
        return pw.detect(network, readings, **settings).to_dict()["findings"]


@pytest.fixture(scope="session")
def new_site(tmp_path_factory):
    return lambda: Site(tmp_path_factory.mktemp("site"))


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(delivery, "PAUSES", (0, 0, 0))


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """Install the small detectors as a plugin, here and in every process that is started."""
    from pipewarden._kernel.registry import registry

    about = tmp_path / "site-packages" / "daily_excess-1.dist-info"
    about.mkdir(parents=True)
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: daily-excess\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[pipewarden]\ndaily-excess = daily_excess\n")
    monkeypatch.syspath_prepend(about.parent)
    monkeypatch.setenv(
        "PYTHONPATH", os.pathsep.join(map(str, [about.parent, Path(__file__).parent]))
    )
    registry.cache_clear()
    yield
    registry.cache_clear()
