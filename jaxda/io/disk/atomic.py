"""Writing files so that a reader finds the old one or the whole new one, never a part."""

import os
import shutil
import tempfile
from collections.abc import Generator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path


def refuse_to_overwrite(paths: Sequence[Path]) -> None:
    """Raise `FileExistsError` if any of the paths is taken."""
    taken = [path for path in paths if os.path.lexists(path)]
    if taken:
        more = f" and {len(taken) - 1} more of the files to write exist" if taken[1:] else " exists"
        raise FileExistsError(f"{taken[0]}{more}. Write elsewhere, or set `overwrite=True`.")


def refuse_folders(paths: Sequence[Path]) -> None:
    """Raise `IsADirectoryError` if any of the paths is a folder."""
    if folders := [path for path in paths if path.is_dir()]:
        raise IsADirectoryError(f"{folders[0]} is a folder, so no file can take its name.")


@contextmanager
def staged(paths: Sequence[Path], *, overwrite: bool) -> Generator[list[Path]]:
    """Yield drafts to write, which take the names of `paths`, in order, once all are on disk.

    The drafts are made in the last path's folder. If the block raises, no path is touched.
    """
    folder = paths[-1].parent
    if not folder.is_dir():
        raise FileNotFoundError(f"The folder {folder} does not exist. Create it first.")
    refuse_folders(paths)
    with tempfile.TemporaryDirectory(prefix=".jaxda-draft-", dir=folder) as scratch:
        drafts = [Path(scratch, f"{index}.part") for index in range(len(paths))]
        yield drafts
        settle(drafts, paths)
        if not overwrite:
            refuse_to_overwrite(paths)
        publish(drafts, paths)


def settle(drafts: Sequence[Path], paths: Sequence[Path]) -> None:
    """Put the drafts on disk, with the permissions of the files that they will replace."""
    for draft, path in zip(drafts, paths, strict=True):
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
    _sync({draft.parent for draft in drafts})


def publish(drafts: Sequence[Path], paths: Sequence[Path]) -> None:
    """Give settled drafts their names, in order."""
    changed: set[Path] = set()
    for draft, path in zip(drafts, paths, strict=True):
        new = [parent for parent in path.parents if not parent.exists()]
        path.parent.mkdir(parents=True, exist_ok=True)
        changed.update(parent.parent for parent in new)
        if path is paths[-1]:  # the last may vouch for the others, so they must be safe first
            _sync(changed)
        draft.replace(path)
        changed.add(path.parent)
    _sync({path.parent for path in paths[-1:]})


def _sync(folders: set[Path]) -> None:
    """Make the folders' entries outlast a power cut. Windows and some file systems cannot."""
    for folder in folders:
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
