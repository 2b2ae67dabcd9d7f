import os
import stat

from jaxda.io.disk.atomic import staged


def write(paths):
    with staged(paths, overwrite=False) as drafts:
        for draft in drafts:
            draft.write_text("new")


def test_every_changed_folder_is_synced_and_the_last_file_comes_after_the_others(
    tmp_path, monkeypatch
):
    paths, seen = [tmp_path / "a" / "b" / "member", tmp_path / "restart"], set()

    def fsync(descriptor):
        seen.add((os.fstat(descriptor).st_ino, *(path.exists() for path in paths)))

    monkeypatch.setattr(os, "fsync", fsync)
    write(paths)
    folders = [tmp_path, tmp_path / "a", tmp_path / "a" / "b"]
    assert seen >= {(folder.stat().st_ino, True, False) for folder in folders}
    assert (tmp_path.stat().st_ino, True, True) in seen


def test_a_file_system_that_cannot_sync_folders_still_gets_the_file(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError("not supported")

    monkeypatch.setattr(os, "fsync", fsync)
    write([tmp_path / "restart"])
    assert (tmp_path / "restart").read_text() == "new"
