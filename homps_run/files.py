"""The .npz file that holds a run (docs/results.md has the format), written so that nothing is lost.

A file is written whole or not at all, never over an earlier result, and by one run at a time.
"""

import csv
import errno
import io
import json
import os
import platform
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import IO, Any

import numba
import numpy as np
import scipy

from fitting import Decomposition
from homps_run import __version__
from homps_run.averages import Aim, Averages, Bias, Level, Moments, empty_sums
from homps_run.fingerprints import complex_array, plain
from homps_run.observables import Columns, primary
from homps_run.propagation import MAX_TRAJECTORIES
from homps_run.settings import USUAL_TOLERANCE, Settings

FORMAT, VERSION = "homps-result", 3
HEADER = ("seed", "problem", "exact", "doubts", "pending", "settled", "older", "shards", "view", "notes", "versions")
LEVEL_HEADER = ("knob", "first", "wanted")
FIT_HEADER = ("d", "nu", "delta", "time_error", "frequency_error")

PathLike = str | os.PathLike[str]
RETRY_SECONDS = (0.01, 0.05, 0.2, 0.5, 1.0)  # a virus scanner or a reader may hold a file for a moment
FOREIGN = set(".csv .tsv .txt .json .npy .h5 .hdf5 .mat .pkl .xlsx .png .pdf .svg".split())


def versions() -> dict[str, str]:
    libraries = {module.__name__: module.__version__ for module in (np, scipy, numba)}
    return {"homps": __version__, "python": platform.python_version(), **libraries}


def write(run: Averages, path: PathLike, outcome: dict[str, Any]) -> None:
    """`outcome` holds the plain arrays for people who use only NumPy. They are never read back."""
    header: dict[str, Any] = {key: getattr(run, key) for key in HEADER} | {"columns": asdict(run.columns), "levels": []}
    header["aim"], header["biases"] = run.aim._asdict(), {knob: bias._asdict() for knob, bias in run.biases.items()}
    header["given"] = vars(run.given) | {"tolerance": run.given.tolerance if run.given.states_tolerance else None}
    header["trial"] = run.trial is not None
    arrays = {"format": FORMAT, "version": VERSION, "grid": run.grid, "bias": run.bias, **outcome}
    arrays["trajectories"] = [level.trajectories for level in run.levels]
    for i, level in enumerate([*run.levels, run.trial] if run.trial else run.levels):
        fits = [(f.d + 0j, f.nu + 0j, f.delta + 0j, f.time_error, f.frequency_error) for f in level.decompositions]
        entry = {"settings": vars(level.settings), **{key: getattr(level, key) for key in LEVEL_HEADER}}
        entry["decompositions"] = [dict(zip(FIT_HEADER, fit, strict=True)) for fit in fits]
        header["levels"].append(plain(entry))
        arrays |= {f"level{i}_{key}": array for key, array in level.sums.items()}
        for name in ("own", "change"):
            arrays |= {f"level{i}_{name}_{key}": array for key, array in vars(getattr(level, name)).items()}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    write_atomically(path, lambda file: np.savez(file, **arrays))


def read(path: PathLike) -> dict[str, Any]:
    """The fields of the Averages in a file. Nothing in it is unpickled."""
    try:
        with open(path, "rb") as file:
            if file.read(2) != b"PK":
                raise ValueError("it is no .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                if "format" not in archive or str(archive["format"]) != FORMAT:
                    raise ValueError("it is an .npz archive from another program")
                if (version := int(archive["version"])) > VERSION:
                    raise ValueError(f"it has format version {version} and this code reads up to {VERSION}; upgrade")
                arrays = dict(archive)
        header = json.loads(arrays["header"].tobytes())
        if version == 1:
            header, arrays = _from_version_1(header, arrays)
        if version <= 2:
            header, arrays = _from_version_2(header, arrays)
        return _fields(header, arrays)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, NotImplementedError) as error:
        raise ValueError(f"cannot read the result {path}: it is truncated or damaged ({error})") from None
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read the result {path}: {getattr(error, 'strerror', None) or error}") from None


def _from_version_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[dict, dict]:
    """Version 1 is a run with one level."""
    names, notes = header["names"], header["notes"]
    level = {"settings": header["settings"], "decompositions": header["decompositions"], "wanted": len(arrays["done"])}
    header = header | {
        "columns": {"names": names, "real": header["real"], "judged": np.isin(names, primary(names)).tolist()},
        "levels": [level],
        "problem": header["problem"] | {"decays": []},
        "exact": False,
        "notes": notes | {"shards": [[i, n, [wanted]] for i, n, wanted in notes.get("shards", [])]},
        "versions": [{"homps": "1.0.0"}],
    }
    return header, {f"level0_{key}": array for key, array in arrays.items()} | {"grid": arrays["times"]}


def _from_version_2(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[dict, dict]:
    """Version 2 drew each start at random, which is one stratum, and kept our own entries among the notes.

    It holds the values of its lowest level, and only the differences of the others.
    """
    notes, levels = header["notes"], header["levels"]
    header |= {"pending": [], "settled": True, "older": True, "biases": {}, "trial": False}
    header["aim"], header["shards"] = notes.pop("aim", {"trajectories": 1000}), notes.pop("shards", [])
    header["view"] = notes.pop("view") if "two_time" in header["problem"] else {}
    header["given"] = levels[-1]["settings"] | {
        knob: "auto" if knob == "noise" else None for knob in header["automatic"]
    }
    if header["given"]["tolerance"] == USUAL_TOLERANCE:
        header["given"]["tolerance"] = None
    for i, level in enumerate(levels):
        level |= {"knob": "", "first": (len(levels) - 1 - i) * MAX_TRAJECTORIES}
        if not header["aim"].get("target_error") and len(levels) == 1 and not header["exact"]:
            level["wanted"] = max(level["wanted"], header["aim"]["trajectories"] or 0)
        mean, squares = arrays[f"level{i}_mean"][None], arrays[f"level{i}_squares"][None]
        count = np.array([arrays[f"level{i}_done"].sum() - len(arrays[f"level{i}_diverged"])])
        stored = Moments(np.ones(1), count, mean, squares, mean.copy(), mean.copy())
        blank = Moments.empty(mean.shape[1], mean.shape[2], np.ones(1))
        for name, moments in zip(("own", "change"), (blank, stored) if i else (stored, blank), strict=True):
            arrays |= {f"level{i}_{name}_{key}": array for key, array in vars(moments).items()}
    return header, arrays


def _checked(blanks: dict[str, np.ndarray], arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    for key, blank in blanks.items():
        array = arrays[prefix + key]
        if array.dtype != blank.dtype or (key not in ("done", "diverged") and array.shape != blank.shape):
            raise TypeError(f"{key} has the wrong type or shape")
    return {key: np.ascontiguousarray(arrays[prefix + key]) for key in blanks}


def _fields(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    columns = Columns(**header["columns"])
    shape = len(arrays["grid"]), len(columns.names)
    levels = []
    for i, entry in enumerate(header["levels"]):
        sums = _checked(empty_sums(*shape, arrays[f"level{i}_bonds"].shape[-1]), arrays, f"level{i}_")
        blanks = vars(Moments.empty(*shape, arrays[f"level{i}_own_shares"]))
        own, change = (Moments(**_checked(blanks, arrays, f"level{i}_{name}_")) for name in ("own", "change"))
        fits = []
        for fit in entry["decompositions"]:
            d, nu, delta, *errors = (fit[key] for key in FIT_HEADER)
            fits.append(Decomposition(complex_array(d), complex_array(nu), complex(*delta), *errors))
        knob, first, wanted = (entry[key] for key in LEVEL_HEADER)
        levels.append(Level(Settings(**entry["settings"]), fits, knob, first, wanted, sums, own, change))

    fields = {key: header[key] for key in HEADER} | {"grid": arrays["grid"], "columns": columns, "levels": levels}
    fields["trial"] = levels.pop() if header["trial"] else None
    fields["given"] = Settings(**header["given"] | {"tolerance": header["given"]["tolerance"] or USUAL_TOLERANCE})
    fields["biases"] = {knob: Bias(**bias) for knob, bias in header["biases"].items()}
    return fields | {"aim": Aim(**header["aim"])}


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


def write_csv(path: PathLike, axis: str, points: np.ndarray, curves: Mapping[str, tuple[np.ndarray, ...]]) -> None:
    """Each (mean, error) gives the columns name and name_err; a complex one gives them for name_re and name_im."""
    columns = {axis: points}
    for name, (mean, *errors) in curves.items():
        for suffix, part in (("_re", np.real), ("_im", np.imag)) if np.iscomplexobj(mean) else (("", np.real),):
            columns |= {name + suffix: part(mean)} | {f"{name}{suffix}_err": part(error) for error in errors}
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
