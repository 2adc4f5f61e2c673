"""The ladder: which settings a run needs. It is climbed from the bottom, and its rungs are the run's levels.

Each rung is finer than the one below in one setting, and runs in pairs with it on the same noise. The mean difference
is its correction. The step and the fit are settled while the hierarchy is shallow, and then the truncation is raised
until the last correction is within the tolerance. All that `advance` knows is in the run, so a run can stop anywhere.
"""

from dataclasses import replace

import numpy as np

from homps_core.equation import TOP_LEVEL
from homps_run import corrections, counts, handover, rungs
from homps_run.averages import TRUNCATIONS, Averages, Level
from homps_run.corrections import Correction, remainder
from homps_run.handover import DEAR
from homps_run.propagation import MAX_TRAJECTORIES
from homps_run.sampling import SECOND, Sampler
from homps_run.settings import USUAL_TOLERANCE, Settings

# These are counts and not seconds or bytes, so that every machine climbs the same ladder.
LARGEST_FIRST = 300_000  # equations; if the lowest direct rung has more, the ladder begins on the MPS
SHALLOW = 0.01 * SECOND  # The step and the fit wait for the deepest hierarchy that costs no more,
ROUGH = 0.15  # and for one whose correction is below this, since a wrong truncation spoils every comparison.
AFFORDABLE = SECOND  # Above a rung that costs more, another follows only if its correction is plainly too large.

SCATTERED = 0.15  # Pairs that keep this share of one trajectory's variance tell too little to stop on.
VOUCHING = 4  # A fit whose own error is below this many tolerances needs no pairs to speak for it.
STRICTEST = 0.05  # A run without noise aims at this share of the tolerance, as long as that costs next to nothing.


class Ladder:
    def __init__(self, sampler: Sampler, run: Averages, several: bool, shard: tuple[int, int] | None) -> None:
        """Unless the run may have `several` levels, each rung takes the place of the one below."""
        self.sampler, self.problem, self.run, self.shard = sampler, sampler.problem, run, shard
        self.stacks = several and bool(run.aim.target_error) and not run.exact and not run.given.linear

    @property
    def top(self) -> Level:
        return self.run.levels[-1]

    def begin(self) -> None:
        """Set the first level of a new run."""
        run, given = self.run, self.run.given
        settings = rungs.first(self.problem, given)
        if given.depth and not self.stacks:
            settings = replace(settings, depth=given.depth)
        if given.method == "hops" and given.cutoff is not None:
            settings = replace(settings, depth=given.depth, cutoff=given.cutoff)
        all_stated = given.cutoff is not None and given.dt and (given.modes or not settings.modes) and not self.stacks
        if given.method != "hops" and (all_stated or not self.sampler.fits(settings, LARGEST_FIRST)):
            settings = rungs.first_mps(self.problem, settings, given)
        run.levels = [self.sampler.new_level(run, settings, "", 0, 0)]
        run.pending = [knob for knob in ("dt", "modes") if run.is_open(knob) and getattr(settings, knob)]
        truncation = "depth" if settings.depth and settings.cutoff is None else "cutoff"
        if run.is_open(truncation) or getattr(given, truncation) != getattr(settings, truncation):
            run.pending.append(truncation)
        if not run.pending and run.is_open("n_max") and (settings.n_max or np.inf) < rungs.AMPLE_N_MAX:
            run.pending.append("n_max")  # No other rung would show in time that its top level fills.
        self.top.wanted = max(corrections.fewest(run), counts.FEWEST if run.aim.target_error and settings.depth else 0)
        if run.exact or not (run.pending or run.aim.target_error):
            self.top.wanted = int(counts.needed(run, run.levels)[0])
        if not run.pending and not run.aim.target_error:
            self._conclude()

    def advance(self) -> bool:
        """Decide what to run next, now that all that was wanted is in. False once the aim is met."""
        run = self.run
        if run.shards:  # whose counts are fixed
            return False
        if run.trial and not self._judge(run.trial):
            return True
        self._follow_the_target()
        if not run.pending and not run.older and not run.settings.linear:
            self._look_back()
        while run.pending and not run.trial:
            self._try(run.pending[0])
        if run.trial:
            return True

        if not run.settled:
            self._conclude()
        elif run.target:
            run.levels = counts.cheapest(run)
        if all(level.count >= level.wanted for level in run.levels):
            for level, count in zip(run.levels, counts.next_stage(run), strict=True):
                level.wanted = int(count)
        return any(level.count < level.wanted for level in run.levels)

    def _correction(self, level: Level, below: Level) -> Correction:
        return Correction.between(self.run, level, below, self.problem.readout.least_size)

    def _keeps(self, knob: str) -> bool:
        """Whether a finer rung stays even if its correction is small. A last, dear trajectory is too good to drop."""
        return knob in TRUNCATIONS or (self.run.exact and self.top.cost > AFFORDABLE and self.run.pending == [knob])

    def _limit(self, knob: str) -> float:
        """For a correction. A rung that is dropped leaves more than its correction, and so gets less."""
        run, tolerance = self.run, self.top.settings.tolerance
        if run.exact and run.truncation <= tolerance:
            tolerance *= float(np.clip(self.top.cost / SECOND, STRICTEST, 1))
        if self._keeps(knob):
            return tolerance
        share = 1 / remainder(knob) if run.exact and self.top.cost > AFFORDABLE else 1 / 2
        # While the depth is far off, it reacts to any change. What is let pass for that is looked at again.
        return max(share * tolerance, min(run.truncation, ROUGH) / 10 if "depth" in run.pending else 0)

    def _follow_the_target(self) -> None:
        """A bias must not hide behind a smaller error bar, so a target tightens a tolerance that nobody stated."""
        run = self.run
        if run.given.states_tolerance or not run.target or run.aim.relative:
            return
        sizes = run.sizes(self.problem.readout.least_size)
        tolerance = min(USUAL_TOLERANCE, run.target / float(f"{sizes.max():.1g}"))
        if tolerance >= run.settings.tolerance * (0.7 if run.biases else 1):  # the sizes wander a little
            return
        if run.older:
            doubt = (
                f"an earlier release chose these settings for a bias of {run.settings.tolerance:g}, above the target"
            )
            run.doubts += [doubt] * (doubt not in run.doubts)
        else:
            for level in run.levels:
                level.settings = replace(level.settings, tolerance=tolerance)
            coarse = [knob for knob, bias in run.biases.items() if bias.relative > tolerance and run.is_open(knob)]
            run.pending += [knob for knob in coarse if knob not in run.pending]

    def _look_back(self) -> None:
        """The last correction grows sharper as the run goes on, and a full top level shows only in time."""
        run = self.run
        pairs = [pair for pair in zip(run.levels[1:], run.levels, strict=False) if pair[0].knob in TRUNCATIONS]
        for level, below in pairs[-1:]:
            known = run.biases.get(level.knob)
            if known and not known.plain and run.is_open(level.knob):
                run.biases[level.knob] = self._correction(level, below).bias(level.settings.tolerance)
                if run.biases[level.knob].plain:
                    run.pending.append(level.knob)
                    self._doubt_the_step(level, below)

        self._reopen()
        self._watch_the_top_level()

    def _watch_the_top_level(self) -> None:
        run, top = self.run, self.top
        limit = "n_max" if top.settings.method == "mps" else "depth"
        unmeasured = (
            limit in top.settings.stated() and limit not in run.biases and (run.is_open(limit) or top.cost < DEAR)
        )
        if unmeasured and top.mean_log(TOP_LEVEL) > top.settings.tolerance / 10 and not run.pending:
            run.pending.append(limit)

    def _reopen(self) -> None:
        """Take up again what was let pass on a rough rung, or what a run without noise can afford to refine."""
        run = self.run
        for knob in sorted(run.biases, key=lambda knob: knob == "dt"):  # a short step would make the others dearer
            bias = run.biases[knob]
            coarse = bias.relative > remainder(knob) * self._limit(knob) and (run.exact or bias.plain)
            if coarse and run.is_open(knob) and knob not in run.pending and (run.exact or knob not in TRUNCATIONS):
                run.pending.append(knob)

    def _try(self, knob: str) -> None:
        """Put up the next rung as the trial, or else strike its setting off the list."""
        run, top = self.run, self.top
        if "depth" in run.pending and (
            run.truncation > ROUGH or self._is_shallow(self._finer("depth") or top.settings)
        ):
            knob = "depth"  # for which the step and the fit have to wait
        enters = knob == "cutoff" and top.settings.method == "hops"
        settings = None if enters else self._finer(knob)
        if enters or (settings and settings.depth and handover.is_due(self.sampler, run, settings, self.stacks)):
            settings = handover.first_rung(self.sampler, run)
            if enters and settings.n_max == top.settings.depth and "depth" in run.biases:
                run.biases["n_max"] = run.biases["depth"]  # which vouches for that limit
            run.pending = [each for each in run.pending if each not in TRUNCATIONS] + ["cutoff"]
            knob = "cutoff"

        if not settings:
            if knob == "depth" or (knob == "modes" and rungs.fits_exactly(self.problem, top.settings)):
                run.biases.pop(knob, None)  # nothing is left out any more
            self._settle(knob)
        elif settings.depth and not self.sampler.fits(settings, np.inf):
            doubt = f"{knob}={getattr(top.settings, knob)} may not be enough, but no finer rung fits in memory"
            run.doubts += [doubt] * (doubt not in run.doubts)
            self._settle(knob)
        else:
            first = max(level.first for level in run.levels) + MAX_TRAJECTORIES if self.stacks else 0
            run.trial = self.sampler.new_level(run, settings, knob, first, corrections.fewest(run))
            self.sampler.progress.say(f"ladder: trying {settings.brief()}")

    def _finer(self, knob: str) -> Settings | None:
        """The top rung with one setting refined, and with those that were stated left as they are."""
        given, top = self.run.given, self.top.settings
        settings = rungs.finer(self.problem, top, knob)
        if settings and settings.method == "mps" and given.cutoff is not None:
            return replace(settings, cutoff=given.cutoff)
        if settings and (top.depth or 0) < (given.depth or 0) < (settings.depth or 0):
            return replace(settings, depth=given.depth)
        return settings

    def _is_shallow(self, direct: Settings) -> bool:
        return handover.cost(self.sampler, self.top, direct) < SHALLOW

    def _settle(self, knob: str) -> None:
        run = self.run
        run.pending.remove(knob)
        if not run.pending and run.given.method == "mps" and self.top.settings.method == "hops":
            run.pending.append("cutoff")
        elif knob not in ("n_max", "depth"):
            self._watch_the_top_level()

    def _judge(self, trial: Level) -> bool:
        """Accept or drop the trial. False if it first needs more pairs."""
        run, top, knob = self.run, self.top, trial.knob
        correction, limit = self._correction(trial, top), self._limit(knob)
        stated, tolerance = not run.is_open(knob), trial.settings.tolerance
        on_the_way = stated and getattr(top.settings, knob) != getattr(run.given, knob)  # to the stated value
        too_coarse = knob == "cutoff" and not stated and rungs.is_coarse(self.problem, trial.settings)
        hopeless = not stated and self._drifts_apart(trial) and not correction.is_within(limit)
        coarse = too_coarse or hopeless or correction.exceeds(limit)
        if not on_the_way and not coarse and self._wants_more(trial, correction):
            trial.wanted *= 2
            return False

        run.trial = None
        if knob in TRUNCATIONS and trial.cost < DEAR and not correction.is_within(limit):
            coarse = True  # One more rung is the quickest way to know.
        needless = knob == "cutoff" and top.settings.method == "mps" and correction.is_within(limit / 2)
        stays = on_the_way or (not stated and not needless and (coarse or self._keeps(knob)))
        if not on_the_way:
            run.biases[knob] = correction.times(1 if stays else remainder(knob)).bias(tolerance)
        if self._scouts(trial) and run.truncation <= ROUGH:
            return True  # The rung below has proved good enough for the step and the fit, and it is cheaper.
        if stays:
            self._step_up(trial)
        if needless:  # Their own corrections are no longer the last.
            for level in run.levels:
                level.knob = ""
        if trial.settings.method != top.settings.method:
            run.biases.pop("depth", None)
            self._reopen()

        if knob == "dt" and stays and correction.is_within(3 * limit):  # The error falls as dt², so this step will do.
            run.biases[knob] = correction.times(remainder(knob) - 1).bias(tolerance)
            coarse = False
        short_of_stated = knob == "depth" and (trial.settings.depth or 0) < (run.given.depth or 0)
        if (stated or not coarse) and not short_of_stated:
            self._settle(knob)
        if coarse and not too_coarse:
            self._doubt_the_step(trial, top)
        return True

    def _scouts(self, trial: Level) -> bool:
        """While the step or the fit is open, all that matters of a dear depth is whether the one below will serve."""
        waiting = "dt" in self.run.pending or "modes" in self.run.pending
        return trial.knob == "depth" and waiting and not self._is_shallow(trial.settings)

    def _wants_more(self, trial: Level, correction: Correction) -> bool:
        run, cost = self.run, trial.cost + self.top.cost
        if self._scouts(trial):
            return correction.wants_more(ROUGH, cost)
        resolution = max(self._limit(trial.knob), run.relative_target(self.problem.readout.least_size) / 4)
        spare = counts.work_left(run, run.levels) / 4 if run.target and not run.exact else 0
        return correction.wants_more(resolution, cost, spare)

    def _step_up(self, trial: Level) -> None:
        run = self.run
        run.levels = [*run.levels, trial] if trial.first else [trial]
        if run.target:
            run.levels = counts.cheapest(run)

    def _doubt_the_step(self, level: Level, below: Level) -> None:
        """A faster mode may need a shorter step, and so may an MPS that disagrees with the direct hierarchy."""
        run = self.run
        faster = rungs.resolving(self.problem, level.settings) < 0.7 * rungs.resolving(self.problem, below.settings)
        suspect = faster or level.settings.method != below.settings.method
        if suspect and run.is_open("dt") and "dt" not in run.pending:
            run.pending.append("dt")

    def _drifts_apart(self, trial: Level) -> bool:
        """Whether the pairs of an affordable rung diverge, or have too little in common to stop on.

        A step is never refined for that alone, and a fit only while its own error does not vouch for it.
        """
        run, tolerance = self.run, trial.settings.tolerance
        vouched = trial.knob == "modes" and self.problem.fit_error(self.top.settings) < VOUCHING * tolerance
        if trial.knob == "dt" or vouched or trial.cost > AFFORDABLE:
            return False
        own, change = (run.judged(moments.variance).max() for moments in (trial.own, trial.change))
        return bool(len(trial.sums["diverged"]) or change > SCATTERED * own)

    def _conclude(self) -> None:
        """The settings are known. The climb's trajectories stay, unless they are not the ones that were asked for."""
        run = self.run
        run.settled = True
        if sum(level.count for level in run.levels) > run.aim.most:
            run.levels = [self.top]
        if run.target:
            run.levels = counts.cheapest(run)
        too_many = self.top.count > run.aim.most and not run.exact
        if self.shard or run.given.linear or too_many:
            wanted = counts.needed(run, run.levels)
            if self.shard and run.target and not run.exact:  # so that each shard has a mean and an error
                wanted = np.maximum(wanted, 3 * self.shard[1])
            self.top.settings = replace(self.top.settings, linear=run.given.linear)
            wanted = wanted if run.exact else np.minimum(wanted, run.aim.most)
            run.levels = [
                self.sampler.new_level(run, level.settings, level.knob, level.first, int(count))
                for level, count in zip(run.levels, wanted, strict=True)
            ]
        if self.shard:
            run.shards = [[*self.shard, [level.wanted for level in run.levels]]]
