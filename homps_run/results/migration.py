"""The files of earlier releases, each turned into the format that came after it."""

from dataclasses import fields
from typing import Any

import numpy as np

from homps_core.model import states
from homps_core.path.readout import primary
from homps_core.setup.settings import USUAL_TOLERANCE
from homps_core.setup.signals import MAX_TRAJECTORIES
from homps_run.results.moments import Moments
from homps_run.results.refinement import Verdict


def _from_version_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[dict, dict]:
    """Version 1 is a run with one rung."""
    names, notes = header["names"], header["notes"]
    rung = {"settings": header["settings"], "decompositions": header["decompositions"], "wanted": len(arrays["done"])}
    header = header | {
        "columns": {"names": names, "real": header["real"], "judged": np.isin(names, primary(names)).tolist()},
        "levels": [rung],
        "problem": header["problem"] | {"decays": []},
        "exact": False,
        "notes": notes | {"shards": [[i, n, [wanted]] for i, n, wanted in notes.get("shards", [])]},
        "versions": [{"homps": "1.0.0"}],
    }
    return header, {f"level0_{key}": array for key, array in arrays.items()} | {"grid": arrays["times"]}


def _from_version_2(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[dict, dict]:
    """Version 2 drew each start at random, which is one stratum, and kept our own entries among the notes.

    It holds the values of its lowest rung, and only the differences of the others.
    """
    notes, rungs = header["notes"], header["levels"]
    header |= {"pending": [], "settled": True, "biases": {}, "trial": False}
    header["aim"], header["shards"] = notes.pop("aim", {"trajectories": 1000}), notes.pop("shards", [])
    header["view"] = notes.pop("view") if "two_time" in header["problem"] else {}
    header["given"] = rungs[-1]["settings"] | {
        name: "auto" if name == "noise" else None for name in header["automatic"]
    }
    if header["given"]["tolerance"] == USUAL_TOLERANCE:
        header["given"]["tolerance"] = None
    for i, rung in enumerate(rungs):
        rung["first"] = (len(rungs) - 1 - i) * MAX_TRAJECTORIES
        if not header["aim"].get("target_error") and len(rungs) == 1 and not header["exact"]:
            rung["wanted"] = max(rung["wanted"], header["aim"]["trajectories"] or 0)
        mean, squares = arrays[f"level{i}_mean"][None], arrays[f"level{i}_squares"][None]
        count = np.array([arrays[f"level{i}_done"].sum() - len(arrays[f"level{i}_diverged"])])
        stored = Moments(np.ones(1), count, mean, squares, mean.copy(), mean.copy())
        blank = Moments.empty(mean.shape[1], mean.shape[2], np.ones(1))
        for name, moments in zip(("own", "change"), (blank, stored) if i else (stored, blank), strict=True):
            arrays |= {f"level{i}_{name}_{key}": array for key, array in vars(moments).items()}
    return header, arrays


def _from_version_3(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[dict, dict]:
    """Version 3 had another ladder. Its settings stay as they are, and its biases become the history."""
    rungs = header["levels"][: len(header["levels"]) - header["trial"]]
    top = rungs[-1]["settings"] | {"linear": False}
    history = [
        {"setting": name, "coarse": top, "fine": top, "bias": bias["size"], "error": bias["error"]}
        | {"relative": bias["relative"], "verdict": Verdict.TOO_LARGE if bias["plain"] else Verdict.UNRESOLVED}
        for name, bias in header["biases"].items()
    ]
    remarks = header["doubts"]
    if header["pending"]:
        remarks += [f"this is a rough result: an earlier release had yet to settle {' and '.join(header['pending'])}"]
    header |= {"levels": rungs, "trials": [], "history": history, "frozen": True, "remarks": remarks}
    return header, arrays | {f"level{i}_partner_logs": np.zeros(3) for i in range(len(rungs))}


def _from_version_4(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[dict, dict]:
    """Version 4 kept other members at the same cutoff, so the settings that it had settled stay as they are.

    On several rungs it counted a trajectory that diverged as zero, and the lowest rung must do so too.
    """
    header["after"] = None
    header["began"] = 3 if header["frozen"] else 4
    header["frozen"] |= header["settled"]
    compared = [each[side] for each in header["history"] for side in ("coarse", "fine")]
    for settings in [rung["settings"] for rung in header["levels"]] + compared:
        if header["given"]["tolerance"] is None and settings["tolerance"] == USUAL_TOLERANCE:
            settings["tolerance"] = None
    for i in range(len(header["levels"])):
        arrays[f"level{i}_kept"] = np.zeros(2)
        arrays[f"level{i}_unmatched"] = 0 * arrays[f"level{i}_own_shares"]
    if len(header["levels"]) > 1 + len(header["trials"]):
        own, lost = Moments(*(arrays[f"level0_own_{each.name}"] for each in fields(Moments))), arrays["level0_diverged"]
        own.take(np.zeros((len(lost), *own.means.shape[1:])), states.stratum(lost, own.shares))
    return header, arrays


STEPS = [_from_version_1, _from_version_2, _from_version_3, _from_version_4]
