import itertools
import json
from pathlib import Path

import pytest

from jaxda.io.disk.journal import DRAFTS, JOURNAL, journal


class Killed(BaseException):
    pass


def update(out, sources, command="c", observations="o"):
    """Append a mark to each member, as an update would, and say whether that was needed."""
    targets = [*(out / path.name for path in sources), out / "fates.csv"]
    in_place = [path for path in targets if path in sources]
    with journal(
        out, targets, in_place, {"observations": observations, "command": command}
    ) as book:
        if book.resume(overwrite=bool(in_place)):
            return False
        for source, draft in zip(sources, book.drafts, strict=False):
            draft.write_text(source.read_text() + "+")
        book.drafts[-1].write_text("table")
        book.commit()
    return True


def forecast(folder):
    folder.mkdir(exist_ok=True)
    for name in "abc":
        (folder / name).write_text(name)
    return [folder / name for name in "abc"]


def killed(monkeypatch, renames, *arguments):
    """Whether an update was stopped, with no cleaning up, before one more rename than this."""
    counter, replace = itertools.count(), Path.replace

    def rename(draft, path):
        if next(counter) == renames:
            raise Killed
        return replace(draft, path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", rename)
        patch.setattr("shutil.rmtree", lambda *_, **__: None)
        try:
            update(*arguments)
        except Killed:
            return True
    return False


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.name != JOURNAL}


@pytest.mark.parametrize(
    ("renames", "in_place"), [(k, own) for own in (0, 1) for k in range(5 + 2 * own)]
)
def test_a_second_run_ends_as_a_clean_one_does(tmp_path, monkeypatch, renames, in_place):
    sources = forecast(tmp_path / "old")
    out = tmp_path / ("old" if in_place else "new")
    assert killed(monkeypatch, renames, out, sources) == (renames < 6)
    assert all(path.read_text() in (path.name, path.name + "+") for path in sources)
    if killed(monkeypatch, 1, out, sources) or in_place:
        update(out, sources)
    assert contents(out) == {"a": "a+", "b": "b+", "c": "c+", "fates.csv": "table"}


def test_a_new_forecast_and_new_observations_are_analyzed(tmp_path):
    sources = forecast(tmp_path)
    assert update(tmp_path, sources) and not update(tmp_path, sources)
    with pytest.raises(ValueError, match="already holds an analysis of these observations"):
        update(tmp_path, sources, "another half-width")
    with pytest.raises(ValueError, match="or of some of them"):
        update(tmp_path, sources, "d", "o more")
    assert update(tmp_path, sources, "d", "other")
    assert sources[0].read_text() == "a++"
    with pytest.raises(ValueError, match="or of some of them"):
        update(tmp_path, sources)
    assert update(tmp_path, forecast(tmp_path), "d", "o other")
    assert sources[0].read_text() == "a+"


def test_what_cannot_be_finished_is_refused(tmp_path, monkeypatch):
    sources = forecast(tmp_path)
    killed(monkeypatch, 2, tmp_path, sources)
    with pytest.raises(ValueError, match="Run that command again"):
        update(tmp_path, sources, "d", "p")
    sources[2].write_text("the next forecast")
    with pytest.raises(ValueError, match="other members have changed"):
        update(tmp_path, sources)
    entry = json.loads((tmp_path / JOURNAL).read_text())
    (tmp_path / JOURNAL).write_text(json.dumps(entry | {"format": 2}))
    with pytest.raises(ValueError, match="its format is 2"):
        update(tmp_path, sources)
    assert [path.read_text() for path in sources] == ["a+", "b", "the next forecast"]
    assert (tmp_path / DRAFTS / "1.part").read_text() == "b+"


def test_two_updates_do_not_share_a_folder(tmp_path):
    with (
        journal(tmp_path, [], [], {}),
        pytest.raises(ValueError, match="Another update is writing"),
    ):
        update(tmp_path, forecast(tmp_path))
