"""Write files so that nothing is lost: whole or not at all, never over an earlier result, and one run at a time."""

import csv
import errno
import io
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np

PathLike = str | os.PathLike[str]
RETRY_SECONDS = (0.01, 0.05, 0.2, 0.5, 1.0)  # a virus scanner or a reader may hold a file for a moment
FOREIGN = set(".csv .tsv .txt .json .npy .h5 .hdf5 .mat .pkl .xlsx .png .pdf .svg".split())


def refuse_foreign_suffix(path: PathLike) -> None:
    if Path(path).suffix.lower() in FOREIGN:
        raise ValueError(f"{path} would hold an .npz archive under another suffix; name it .npz, or use to_csv or plot")


def _persistently(action: Callable[..., Any], *arguments: Any) -> Any:
    for pause in RETRY_SECONDS:
        with suppress(PermissionError):
            return action(*arguments)
        time.sleep(pause)
    return action(*arguments)


def write_atomically(path: PathLike, write: Callable[[IO[bytes]], Any]) -> None:
    path = Path(path)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with _persistently(open, temporary, "wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        _persistently(os.replace, temporary, path)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}; any earlier file there is whole") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_csv(path: PathLike, axis: str, points: np.ndarray, curves: dict[str, tuple[np.ndarray, np.ndarray]]) -> None:
    """Each (mean, error) gives the columns name and name_err; a complex one gives them for name_re and name_im."""
    columns = {axis: points}
    for name, (mean, error) in curves.items():
        for suffix, part in (("_re", np.real), ("_im", np.imag)) if np.iscomplexobj(mean) else (("", np.real),):
            columns |= {name + suffix: part(mean), f"{name}{suffix}_err": part(error)}
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(columns)
    np.savetxt(text, np.column_stack(list(columns.values())), "%.16g", ",")
    write_atomically(path, lambda file: file.write(text.getvalue().encode()))


def move_aside(checkpoint: PathLike, drawn: bool) -> Path | None:
    """Move a result, and its .csv and .png if a driver has `drawn` it, into a new folder previous/N; returns that."""
    path = Path(checkpoint)
    companions = [path.with_suffix(".csv"), path.with_suffix(".png")] if drawn else []
    files = {file for file in [path, *companions] if file.exists()}
    if not files:
        return None
    for number in count(1):
        folder = path.parent / "previous" / str(number)
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    for file in files:
        _persistently(file.rename, folder / file.name)
    return folder


@contextmanager
def claim(checkpoint: PathLike | None) -> Iterator[None]:
    """Refuse a checkpoint that another process is writing. The lock dies with its process, so it is never stale.

    Where the system has no such locks, the run goes ahead without.
    """
    if checkpoint is None or not hasattr(os, "lockf"):
        yield
        return
    lock = Path(checkpoint).with_name(f".{Path(checkpoint).name}.lock")
    with open(lock, "ab") as file:
        try:
            os.lockf(file.fileno(), os.F_TLOCK, 0)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise ValueError(f"another run is writing {checkpoint}; give each its own file or shard=") from None
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink()
