"""Running statistics of an ensemble, and the .npz file that holds them (docs/results.md has the format)."""

import json
import os
import uuid
import warnings
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np

from fitting import Decomposition
from homps_core.record import REFUSED, TOP_LEVEL
from homps_run.job import Batch
from homps_run.problem import plain
from homps_run.settings import FIRST_N_MAX, Settings, flag

FORMAT, VERSION = "homps-result", 1
HEADS = (1, 2, 3, 100, 1000, 10000)  # the sums over this many first trajectories are kept for the figures
PathLike = str | os.PathLike[str]


@dataclass(eq=False, repr=False)
class Result:
    """Means and standard errors of the observables, and all that is needed to go on adding trajectories."""

    times: np.ndarray
    names: list[str]
    settings: Settings  # as used, with every automatic choice filled in
    seed: int
    problem: dict[str, Any]
    decompositions: list[Decomposition]  # of each bath
    automatic: list[str]  # the settings that were left to the pilot
    _doubts: list[str]  # raised before the first trajectory
    _real: list[bool]
    _sums: dict[str, np.ndarray]
    _notes: dict[str, Any] = field(default_factory=dict)  # the drivers' flags, the shards, and curves for figures

    def __repr__(self) -> str:
        return f"<Result: {len(self.names)} observables at {len(self.times)} times, {self.trajectories} trajectories>"

    @property
    def done(self) -> np.ndarray:
        """The indices of the finished trajectories, those that diverged included."""
        return np.flatnonzero(self._sums["done"])

    @property
    def diverged(self) -> np.ndarray:
        """The indices of the trajectories that diverged. They are in no average."""
        return self._sums["diverged"]

    @property
    def trajectories(self) -> int:
        """How many trajectories the averages hold."""
        return int(np.count_nonzero(self._sums["done"])) - len(self.diverged)

    @property
    def mean(self) -> dict[str, np.ndarray]:
        """Each observable at `times`; real if the observable is Hermitian."""
        return self._named(self._sums["mean"] if self.trajectories else self._sums["mean"] * np.nan)

    @property
    def error(self) -> dict[str, np.ndarray]:
        """Standard errors; NaN below two trajectories. A complex one holds those of the real and imaginary part."""
        n = self.trajectories
        return self._named(np.sqrt(self._sums["squares"].view(float) / (n * (n - 1) or np.nan)).view(complex))

    @property
    def rho(self) -> np.ndarray:
        """ρ[time, i, j], for a model whose observables were left at their default."""
        return self._matrix(self.mean)

    @property
    def rho_error(self) -> np.ndarray:
        return self._matrix(self.error)

    @property
    def bonds(self) -> np.ndarray:
        """The mean dimension of each MPS bond, as (time, bond). Direct HOPS has no bonds."""
        return self._sums["bonds"] / max(self.trajectories, 1)

    @property
    def largest_bond(self) -> np.ndarray:
        """The mean, over trajectories, of the largest bond dimension at each time."""
        return self._sums["largest_bond"] / max(self.trajectories, 1)

    @property
    def warnings(self) -> list[str]:
        """Every reason to distrust this result: from the fit and the pilot, then from the trajectories."""
        settings, logs, found = self.settings, self._sums["logs"] / max(self.trajectories, 1), list(self._doubts)
        level = "n_max" if settings.method == "mps" else "depth"
        tested = level in self.automatic and (level == "depth" or settings.n_max != FIRST_N_MAX)  # by the pilot
        if logs[TOP_LEVEL] > settings.tolerance and not tested:
            found.append(f"the hierarchy fills its top level; raise {flag(level)}, or measure the effect with --check")
        if logs[REFUSED] > 0.2 * settings.tolerance:
            found.append(f"bonds reach their limit of {settings.max_bond}; raise --max-bond, or measure with --check")
        if len(self.diverged):
            found.append(
                f"{len(self.diverged)} trajectories diverged (the first is number {self.diverged[0]}), and averages "
                f"without them may be biased; lower --dt or raise {flag(level)}"
            )
        return found

    def _named(self, table: np.ndarray) -> dict[str, np.ndarray]:
        return {n: c.real if real else c for n, c, real in zip(self.names, table.T.copy(), self._real, strict=True)}

    def _matrix(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        if "rho[0,0]" not in columns:
            raise ValueError("this run measured named observables, not ρ; read `mean` and `error`")
        size = round(len(columns) ** 0.5)
        return np.array(list(columns.values()), complex).T.reshape(-1, size, size)

    def _head(self, size: int) -> dict[str, np.ndarray] | None:
        """The sum over trajectories 0 to size − 1, if they are all in."""
        complete = np.count_nonzero(self._sums["done"][:size]) == size and not np.any(self.diverged < size)
        return self._named(self._sums["heads"][HEADS.index(size)]) if complete else None

    def save(self, path: PathLike) -> None:
        """Write an .npz that `load` reads. A file at `path` is replaced only once the new one is whole."""
        header = {
            "names": self.names,
            "real": self._real,
            "settings": asdict(self.settings),
            "seed": self.seed,
            "decompositions": plain(
                [
                    {
                        "d": f.d + 0j,
                        "nu": f.nu + 0j,
                        "delta": f.delta,
                        "time_error": f.time_error,
                        "frequency_error": f.frequency_error,
                    }
                    for f in self.decompositions
                ]
            ),
            "automatic": self.automatic,
            "doubts": self._doubts,
            "notes": self._notes,
            "problem": self.problem,
        }
        arrays: dict[str, Any] = {"format": FORMAT, "version": VERSION, "times": self.times, **self._sums}
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        write_atomically(path, lambda file: np.savez(file, **arrays))


def empty_sums(points: int, observables: int, bonds: int) -> dict[str, np.ndarray]:
    return {
        "done": np.zeros(0, bool),
        "diverged": np.zeros(0, np.int64),
        "mean": np.zeros((points, observables), complex),
        "squares": np.zeros((points, observables), complex),
        "heads": np.zeros((len(HEADS), points, observables), complex),
        "bonds": np.zeros((points, bonds)),
        "largest_bond": np.zeros(points),
        "logs": np.zeros(3),
    }


def add_batch(result: Result, batch: Batch) -> None:
    good = batch.finite
    values, bonds, indices = np.ascontiguousarray(batch.values[good]), batch.bonds[good], batch.indices[good]
    mean = values.sum(axis=0) / max(len(values), 1)
    _combine(
        result,
        batch.indices,
        {
            "diverged": batch.indices[~good],
            "mean": mean,
            "squares": ((values - mean).view(float) ** 2).sum(axis=0).view(complex),
            "heads": np.array([values[indices < size].sum(axis=0) for size in HEADS]),
            "bonds": bonds.sum(axis=0),
            "largest_bond": bonds.max(axis=2, initial=0).sum(axis=0),
            "logs": batch.logs[good].sum(axis=0),
        },
    )


def _combine(result: Result, indices: np.ndarray, new: dict[str, np.ndarray]) -> None:
    """Pool two samples by their means and squared deviations (Chan, Golub and LeVeque), which loses no digits."""
    sums, before, added = result._sums, result.trajectories, len(indices) - len(new["diverged"])
    share, gap = added / max(before + added, 1), new["mean"] - sums["mean"]
    sums["squares"] += new["squares"] + (before * share * gap.view(float) ** 2).view(complex)
    sums["mean"] += share * gap
    for key in ("heads", "bonds", "largest_bond", "logs"):
        sums[key] += new[key]
    sums["diverged"] = np.union1d(sums["diverged"], new["diverged"])
    if (short := indices.max(initial=-1) + 1 - len(sums["done"])) > 0:
        sums["done"] = np.pad(sums["done"], (0, short))
    sums["done"][indices] = True


def write_atomically(path: PathLike, write: Callable[[IO[bytes]], Any]) -> None:
    path = Path(path)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}; any earlier file there is whole") from error
    finally:
        temporary.unlink(missing_ok=True)


def move_aside(checkpoint: PathLike, drawn: bool) -> Path | None:
    """Move a result, and its .csv and .png if a driver has `drawn` it, into a new folder previous/N; returns that."""
    path = Path(checkpoint)
    files = {file for file in [path, *drawn * [path.with_suffix(".csv"), path.with_suffix(".png")]] if file.exists()}
    for number in count(1) if files else ():
        folder = path.parent / "previous" / str(number)
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        for file in files:
            file.rename(folder / file.name)
        return folder
    return None


def load(path: PathLike) -> Result:
    """Read a result file. Nothing in it is unpickled."""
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
                return _read(dict(archive))
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, NotImplementedError) as error:
        raise ValueError(f"cannot read the result {path}: it is truncated or damaged ({error})") from None
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read the result {path}: {getattr(error, 'strerror', None) or error}") from None


def _read(arrays: dict[str, np.ndarray]) -> Result:
    header = json.loads(arrays["header"].tobytes())
    sums = empty_sums(len(arrays["times"]), len(header["names"]), arrays["bonds"].shape[-1])
    for key, blank in sums.items():
        if arrays[key].dtype != blank.dtype or (key not in ("done", "diverged") and arrays[key].shape != blank.shape):
            raise TypeError(f"{key} has the wrong type or shape")
        sums[key] = np.ascontiguousarray(arrays[key])

    def numbers(pairs: list) -> np.ndarray:
        return np.array(pairs, float).reshape(-1).view(complex)

    fits = [
        Decomposition(numbers(f["d"]), numbers(f["nu"]), complex(*f["delta"]), f["time_error"], f["frequency_error"])
        for f in header["decompositions"]
    ]
    return Result(
        arrays["times"],
        header["names"],
        Settings(**header["settings"]),
        header["seed"],
        header["problem"],
        fits,
        header["automatic"],
        header["doubts"],
        header["real"],
        sums,
        header["notes"],
    )


def differences(a: Any, b: Any, name: str = "") -> list[str]:
    """Where two descriptions differ by more than rounding, with one entry for each field that does."""
    if a == b:
        return []
    if isinstance(a, dict) and isinstance(b, dict) and a.keys() == b.keys():
        found = [d for key in a for d in differences(a[key], b[key], f"{name}.{key}".lstrip("."))]
        return [name] if found and "terms" in a else found  # an operator is named as a whole
    if isinstance(a, list) and isinstance(b, list) and len(a) == len(b):
        for i, (x, y) in enumerate(zip(a, b, strict=True)):
            if found := differences(x, y, f"{name}[{i}]"):
                return (
                    found if isinstance(x, dict) or (x and isinstance(x, list) and isinstance(x[0], dict)) else [name]
                )
        return []
    if isinstance(a, float) and isinstance(b, float) and np.isclose(a, b, rtol=1e-10, atol=1e-15):
        return []
    return [name if isinstance(a, dict | list) else f"{name} ({a} against {b})"]


def merge(paths: Sequence[PathLike]) -> Result:
    """Pool the result files of the shards of one run. Warns of shards that are missing."""
    if not paths:
        raise ValueError("there are no files to merge")
    total = load(paths[0])
    seen = {str(paths[0]): total.done}
    for path in paths[1:]:
        part = load(path)
        ours, theirs = ({"seed": r.seed, **r.problem, **asdict(r.settings)} for r in (total, part))
        found = differences(ours, theirs)
        if not found and not all(map(_same_fit, total.decompositions, part.decompositions)):
            found = ["the exponentials fitted to the baths"]
        if found:
            raise ValueError(f"{paths[0]} and {path} are not parts of one run; they differ in {', '.join(found)}")
        for other, done in seen.items():
            if len(both := np.intersect1d(done, part.done)):
                raise ValueError(f"{other} and {path} overlap: both hold trajectory {both[0]}; give each part once")
        seen[str(path)] = part.done
        _combine(total, part.done, part._sums)
        total._notes["shards"] = total._notes.get("shards", []) + part._notes.get("shards", [])
        total._doubts += [doubt for doubt in part._doubts if doubt not in total._doubts]

    shards = total._notes.get("shards", [])
    missing = [
        f"{i}/{n}"
        for n in sorted({n for _, n, _ in shards})
        for i in range(n)
        if not any(shard[:2] == [i, n] for shard in shards)
    ]
    short = [f"{i}/{n}" for i, n, wanted in shards if not np.isin(np.arange(i, wanted, n), total.done).all()]
    for which, state in ((missing, "missing"), (short, "unfinished")):
        if which:
            warnings.warn(f"{state} shards: {', '.join(which)}; --resume on the merged file fills in", stacklevel=2)
    return total


def _same_fit(a: Decomposition, b: Decomposition) -> bool:
    """Fits made on different processors may differ by rounding, amplified by the optimiser."""
    return len(a.d) == len(b.d) and bool(np.isclose(a.error, b.error, rtol=0.05))
