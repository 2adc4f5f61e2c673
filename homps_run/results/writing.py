"""Writing so that nothing is lost: a file is written whole or not at all, never over a result, and by one run."""

import csv
import errno
import io
import os
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

PathLike = str | os.PathLike[str]
RETRY_SECONDS = (0.01, 0.05, 0.2, 0.5, 1.0)  # a virus scanner or a reader may hold a file for a moment
FOREIGN = set(".csv .tsv .txt .json .npy .h5 .hdf5 .mat .pkl .xlsx .png .pdf .svg".split())


def refuse_foreign_suffix(path: PathLike) -> None:
    if Path(path).suffix.lower() in FOREIGN:
        raise ValueError(f"{path} would hold an .npz archive under another suffix; name it .npz, or use to_csv or plot")


def writable(checkpoint: Path, resume: bool) -> Path:
    """Refuse a checkpoint that cannot be written."""
    if not (resume and checkpoint.exists()):
        refuse_foreign_suffix(checkpoint)
    try:
        checkpoint.parent.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=checkpoint.parent).close()
    except OSError as error:
        raise ValueError(f"cannot write to {checkpoint.parent}: {error.strerror}") from None
    if checkpoint.is_dir():
        raise ValueError(f"the checkpoint {checkpoint} is a folder; give the name of a file")
    return checkpoint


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


def write_csv(
    path: PathLike,
    axis: str,
    points: np.ndarray,
    curves: Mapping[str, tuple[np.ndarray, ...]],
    comments: Sequence[list[Any]] = (),
) -> None:
    """Each (mean, error) gives the columns name and name_err; a complex one gives them for name_re and name_im."""
    columns = {axis: points}
    for name, (mean, *errors) in curves.items():
        for suffix, part in (("_re", np.real), ("_im", np.imag)) if np.iscomplexobj(mean) else (("", np.real),):
            columns |= {name + suffix: part(mean)} | {f"{name}{suffix}_err": part(error) for error in errors}
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(columns)
    np.savetxt(text, np.column_stack(list(columns.values())), "%.16g", ",")
    csv.writer(text, lineterminator="\n").writerows([f"# {first}", *rest] for first, *rest in comments)
    write_atomically(path, lambda file: file.write(text.getvalue().encode()))


def move_aside(checkpoint: PathLike, drawn: bool) -> Path | None:
    """Move a result, and its .csv and .png if a driver has `drawn` it, into a new folder previous/N; returns that."""
    path = Path(checkpoint)
    companions = [path.with_suffix(".csv"), path.with_suffix(".png")] if drawn else []
    files = {file for file in [path, *companions] if file.exists()}
    if not files:
        return None
    previous = path.parent / "previous"
    if os.path.lexists(previous) and not previous.is_dir():
        raise ValueError(f"{previous} is a file or a broken link, so the earlier result cannot move there; remove it")
    previous.mkdir(exist_ok=True)
    for number in count(1):
        folder = previous / str(number)
        with suppress(FileExistsError):
            folder.mkdir()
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
