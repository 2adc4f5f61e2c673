"""The .npz file that holds a run (docs/results.md has the format)."""

import json
import platform
import zipfile
import zlib
from dataclasses import asdict
from typing import Any

import numba
import numpy as np
import scipy

from fitting import Decomposition
from homps_run import __version__, disk
from homps_run.averages import Aim, Averages, Level, empty_sums
from homps_run.description import complex_array, plain
from homps_run.disk import PathLike
from homps_run.moments import Moments
from homps_run.readout import Columns, primary
from homps_run.settings import FIRST_N_MAX, Rough, Settings

FORMAT, VERSION = "homps-result", 3
HEADER = ("seed", "problem", "automatic", "tested", "doubts", "exact", "shards", "view", "notes", "versions")
LEVEL_HEADER = ("wanted", "least", "cost", "demand")
FIT_HEADER = ("d", "nu", "delta", "time_error", "frequency_error")


def versions() -> dict[str, str]:
    libraries = {module.__name__: module.__version__ for module in (np, scipy, numba)}
    return {"homps": __version__, "python": platform.python_version(), **libraries}


def write(run: Averages, path: PathLike, outcome: dict[str, Any]) -> None:
    """`outcome` holds the plain arrays for people who use only NumPy. They are never read back."""
    header: dict[str, Any] = {key: getattr(run, key) for key in HEADER} | {"columns": asdict(run.columns), "levels": []}
    header["aim"] = run.aim._asdict()
    arrays = {"format": FORMAT, "version": VERSION, "grid": run.grid, **outcome}
    arrays["trajectories"] = [level.trajectories for level in run.levels]
    for i, level in enumerate(run.levels):
        fits = [(f.d + 0j, f.nu + 0j, f.delta + 0j, f.time_error, f.frequency_error) for f in level.decompositions]
        entry = {"settings": asdict(level.settings), **{key: getattr(level, key) for key in LEVEL_HEADER}}
        entry["decompositions"] = [dict(zip(FIT_HEADER, fit, strict=True)) for fit in fits]
        header["levels"].append(plain(entry))
        arrays |= {f"level{i}_{key}": array for key, array in (level.sums | vars(level.moments)).items()}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    disk.write_atomically(path, lambda file: np.savez(file, **arrays))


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
    level = {"settings": header["settings"], "decompositions": header["decompositions"]}
    level |= {"wanted": len(arrays["done"]), "least": 0, "cost": 0.0, "demand": 0.0}
    unreached = header["settings"]["n_max"] == FIRST_N_MAX  # its pilot may then never have tested n_max
    header = header | {
        "columns": {"names": names, "real": header["real"], "judged": np.isin(names, primary(names)).tolist()},
        "levels": [level],
        "problem": header["problem"] | {"decays": []},
        "tested": [knob for knob in header["automatic"] if not (knob == "n_max" and unreached)],
        "exact": False,
        "notes": notes | {"shards": [[i, n, [wanted]] for i, n, wanted in notes.get("shards", [])]},
        "versions": [{"homps": "1.0.0"}],
    }
    return header, {f"level0_{key}": array for key, array in arrays.items()} | {"grid": arrays["times"]}


def _from_version_2(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[dict, dict]:
    """Version 2 drew each start at random, which is one stratum, and kept our own entries among the notes."""
    notes = header["notes"]
    header["aim"] = notes.pop("aim", Aim(None, None)._asdict())
    header["shards"] = notes.pop("shards", [])
    header["view"] = notes.pop("view") if "two_time" in header["problem"] else {}
    for i in range(len(header["levels"])):
        mean, count = arrays[f"level{i}_mean"][None], arrays[f"level{i}_done"].sum() - len(arrays[f"level{i}_diverged"])
        moments = Moments(np.ones(1), np.array([count]), mean, arrays[f"level{i}_squares"][None], mean + 0, mean + 0)
        arrays |= {f"level{i}_{key}": array for key, array in vars(moments).items()}
    return header, arrays


def _fields(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    columns = Columns(**header["columns"])
    levels = []
    for i, entry in enumerate(header["levels"]):
        sums = empty_sums(len(arrays["grid"]), len(columns.names), arrays[f"level{i}_bonds"].shape[-1])
        blanks = vars(Moments.empty(len(arrays["grid"]), len(columns.names), arrays[f"level{i}_shares"]))
        for key, blank in (sums | blanks).items():
            array = arrays[f"level{i}_{key}"]
            if array.dtype != blank.dtype or (key not in ("done", "diverged") and array.shape != blank.shape):
                raise TypeError(f"{key} has the wrong type or shape")
            sums[key] = np.ascontiguousarray(array)
        moments = Moments(**{key: sums.pop(key) for key in blanks})
        fits = []
        for fit in entry["decompositions"]:
            d, nu, delta, *errors = (fit[key] for key in FIT_HEADER)
            fits.append(Decomposition(complex_array(d), complex_array(nu), complex(*delta), *errors))
        settings = (Settings if i == len(header["levels"]) - 1 else Rough)(**entry["settings"])
        levels.append(Level(settings, fits, sums, moments, **{key: entry[key] for key in LEVEL_HEADER}))
    plain_fields = {key: header[key] for key in HEADER}
    return {"grid": arrays["grid"], "columns": columns, "levels": levels, "aim": Aim(**header["aim"]), **plain_fields}
