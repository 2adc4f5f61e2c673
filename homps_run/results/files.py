"""The .npz file that holds the sums of a run. docs/results.md has the format."""

import json
import zipfile
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np

from fitting import Decomposition
from homps_core.path.readout import Columns
from homps_core.setup.settings import Settings
from homps_run.results import late, migration
from homps_run.results.description import complex_array, for_json
from homps_run.results.moments import Moments
from homps_run.results.refinement import Refinement, Verdict
from homps_run.results.rungs import Rung
from homps_run.results.sums import VERSION, Aim, Sums
from homps_run.results.writing import PathLike, write_atomically

FORMAT = "homps-result"
HEADER = "seed problem after exact settled began frozen remarks shards view notes versions".split()
FIT_HEADER = ("d", "nu", "delta", "time_error", "frequency_error")


def write(sums: Sums, path: PathLike, outcome: dict[str, Any]) -> None:
    """`outcome` holds the plain arrays for people who use only NumPy. They are never read back."""
    header: dict[str, Any] = {key: getattr(sums, key) for key in HEADER}
    header |= {"columns": asdict(sums.columns), "aim": sums.aim._asdict(), "trials": list(sums.trials), "levels": []}
    header["given"] = sums.given.plain()
    header["history"] = [
        each._asdict() | {"coarse": each.coarse.plain(), "fine": each.fine.plain()} for each in sums.history
    ]
    arrays = {"format": FORMAT, "version": VERSION, "grid": sums.grid, **outcome}
    arrays["trajectories"] = [rung.trajectories for rung in sums.rungs]
    for i, rung in enumerate([*sums.rungs, *sums.trials.values()]):
        fits = [(f.d + 0j, f.nu + 0j, f.delta + 0j, f.time_error, f.frequency_error) for f in rung.decompositions]
        entry = {"settings": rung.settings.plain(), "first": rung.first, "wanted": rung.wanted}
        entry["decompositions"] = [dict(zip(FIT_HEADER, fit, strict=True)) for fit in fits]
        header["levels"].append(for_json(entry))
        arrays |= {f"level{i}_{key}": array for key, array in rung.sums.items()}
        for name in ("own", "change"):
            arrays |= {f"level{i}_{name}_{key}": array for key, array in vars(getattr(rung, name)).items()}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    write_atomically(path, lambda file: np.savez(file, **arrays))


def read(path: PathLike) -> Sums:
    """Nothing in the file is unpickled."""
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
        for step in migration.STEPS[version - 1 :]:
            header, arrays = step(header, arrays)
        return _sums(header, arrays)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, NotImplementedError) as error:
        raise ValueError(f"cannot read the result {path}: it is truncated or damaged ({error})") from None
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read the result {path}: {getattr(error, 'strerror', None) or error}") from None


def _checked(blanks: dict[str, np.ndarray], arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    for key, blank in blanks.items():
        array = arrays[prefix + key]
        if array.dtype != blank.dtype or (key not in ("done", "diverged") and array.shape != blank.shape):
            raise TypeError(f"{key} has the wrong type or shape")
    return {key: np.ascontiguousarray(arrays[prefix + key]) for key in blanks}


def _settings(stored: dict[str, Any]) -> Settings:
    return Settings(**{name: value for name, value in stored.items() if value is not None})


def _rung(entry: dict[str, Any], arrays: dict[str, np.ndarray], prefix: str, shape: tuple[int, int]) -> Rung:
    fits = []
    for fit in entry["decompositions"]:
        d, nu, delta, *errors = (fit[key] for key in FIT_HEADER)
        fits.append(Decomposition(complex_array(d), complex_array(nu), complex(*delta), *errors))
    sizes, shares = (len(arrays["grid"]), *shape, arrays[prefix + "bonds"].shape[-1]), arrays[prefix + "own_shares"]
    rung = Rung.empty(_settings(entry["settings"]), fits, entry["first"], entry["wanted"], sizes, shares)
    rung.sums = _checked(rung.sums, arrays, prefix)
    rung.own = Moments(**_checked(vars(rung.own), arrays, prefix + "own_"))
    rung.change = Moments(**_checked(vars(rung.change), arrays, prefix + "change_"))
    return rung


def _sums(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Sums:
    columns = Columns(**header["columns"])
    shape = len(arrays["grid"]) + len(late.weights(arrays["grid"], header["after"])), len(columns.names)
    rungs = [_rung(entry, arrays, f"level{i}_", shape) for i, entry in enumerate(header["levels"])]
    in_use = len(rungs) - len(header["trials"])
    history = []
    for each in header["history"]:
        settings = {key: _settings(each[key]) for key in ("coarse", "fine")}
        history.append(Refinement(**each | settings | {"verdict": Verdict(each["verdict"])}))
    return Sums(
        grid=arrays["grid"],
        columns=columns,
        given=_settings(header["given"]),
        aim=Aim(**header["aim"]),
        rungs=rungs[:in_use],
        trials=dict(zip(header["trials"], rungs[in_use:], strict=True)),
        history=history,
        has_file=True,
        **{key: header[key] for key in HEADER},
    )
