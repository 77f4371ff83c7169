"""Fits the meter and the train in stages, each on the steps that show its figures and each resting on those before:
the offset between the channels, standing, motoring and coasting, and braking."""

from dataclasses import dataclass, replace

import numpy as np

from ato_advisor.formats.notes import Notes
from ato_advisor.kernels.numeric import Flags, Floats
from ato_advisor.railway.line import Line
from ato_advisor.railway.train import Train
from sim_harness.calibration import braking, motoring
from sim_harness.calibration.figures import Bootstrap, FittedFigure
from sim_harness.calibration.motoring import BRAKING_MPS2, UnsoundFitError, specific_force_mps2
from sim_harness.calibration.steps import Steps
from sim_harness.calibration.timing import Offset, fit_offset, shifted

_NOTABLE_OFFSET_S, _ODOMETER_ERROR = 0.1, 0.01
_ALL_TAKEN = 0.985  # a receptivity above this cannot be told from 100 %, given the noise


@dataclass
class Calibration:
    steps: Steps  # of every train, with the power moved to the motion that it belongs to
    offset: Offset
    figures: list[FittedFigure]
    train: Train  # the best that is known, whether or not each figure is sure enough to write
    drives_only: bool = False
    sound: bool = False  # whether the power follows the motion

    @property
    def _unseen_j(self) -> Floats:
        return self.drives_only * self.train.auxiliary_w * self.steps.step_s

    def modelled_j(self, train: Train) -> Floats:
        """Returns what the meter would read on a fully receptive line."""
        steps, work_j = self.steps, self.steps.gained_j + self.steps.davis @ train.davis
        fed_j = train.regen_efficiency * braking.electric_j(steps, -work_j, train.regen, train.regen_min_mps)
        auxiliary_j = (not self.drives_only) * train.auxiliary_w * steps.step_s
        return np.asarray(auxiliary_j + np.where(work_j > 0, work_j / train.traction_efficiency, -fed_j))

    @property
    def _brakes(self) -> Flags:
        slows = specific_force_mps2(self.steps, np.array(self.train.davis)) < -BRAKING_MPS2
        return np.asarray(slows & self.steps.usual & (self.steps.from_mps > self.train.regen_min_mps))

    @property
    def asked_j(self) -> Floats:
        """The energy demanded at the pantograph.

        It is as metered, except that in braking it is all that the train offered.
        """
        return np.asarray(np.where(self._brakes, self.modelled_j(self.train), self.steps.drawn_j) + self._unseen_j)

    @property
    def receptivity(self) -> float | None:
        """The share of the braking trains' surplus energy, beyond their own auxiliaries, that the line took."""
        offered_j, taken_j = -self.asked_j[self._brakes], -(self.steps.drawn_j + self._unseen_j)[self._brakes]
        if not (self.sound and offered_j.sum() > 0):
            return None
        return float(np.clip(1 - (offered_j - taken_j).sum() / offered_j.clip(0).sum(), 0, 1))

    def as_metered_j(self, train: Train) -> Floats:
        """Returns the modelled energy, with regeneration limited to what the line is seen to have taken."""
        modelled_j, receptivity = self.modelled_j(train), self.receptivity
        if receptivity is None or receptivity > _ALL_TAKEN:
            return modelled_j
        return np.where(self._brakes, np.maximum(modelled_j, self.steps.drawn_j), modelled_j)


def _left_alone(figures: list[FittedFigure], why: object) -> list[FittedFigure]:
    return [FittedFigure(figure.key, figure.was, why_not=str(why)) for figure in figures]


def _note_the_log(steps: Steps, offset: Offset, notes: Notes) -> None:
    if steps.weighed.mean() < 0.5:
        notes.warn("The log has no mass_t. A train 1 % heavier than the line file says moves each efficiency by 1 %.")
    if np.ptp(offset.by_train_s) > _NOTABLE_OFFSET_S:
        least_s, most_s = offset.by_train_s.min(), offset.by_train_s.max()
        notes.append(
            f"Its power is logged {least_s:.1f} to {most_s:.1f} s after its speed, by the train. That is allowed for."
        )
    elif abs(offset.seconds) > _NOTABLE_OFFSET_S:
        way = "after" if offset.seconds > 0 else "before"
        notes.append(f"Its power is logged {abs(offset.seconds):.2f} s {way} its speed. That is allowed for.")
    if abs(error := steps.gone_m.sum() / steps.moved_m.sum() - 1) > _ODOMETER_ERROR:
        notes.warn(
            f"Its speeds are {abs(error):.1%} {'above' if error > 0 else 'below'} what its positions show. If the "
            "speeds are wrong, as from a worn wheel, each efficiency is off by twice that."
        )


def calibrate(logged: Steps, line: Line, notes: Notes) -> Calibration:
    train, offset = line.train, fit_offset(logged, line.train)
    figures = [
        FittedFigure("auxiliary_kw", train.auxiliary_w / 1e3),
        *motoring.figures_as_they_are(train),
        *braking.figures_as_they_are(train),
    ]
    found = Calibration(shifted(logged, offset), offset, figures, train)
    try:
        if not found.steps.usual.any():
            raise UnsoundFitError("the fit is poor: too few rows follow each other")
        bootstrap = Bootstrap(found.steps.only(found.steps.usual))
        standing = motoring.fit_standing(bootstrap, train)
        moving = motoring.fit_motoring(bootstrap, standing, train)
    except UnsoundFitError as error:
        notes.warn(f"{str(error)[0].upper()}{str(error)[1:]}. No figure is changed.")
        return replace(found, figures=_left_alone(figures, str(error).partition(". ")[0]))
    _note_the_log(bootstrap.steps, offset, notes)
    if standing.drives_only:
        notes.warn("The meter seems to leave out the auxiliaries, so auxiliary_kw is kept and the rest fitted without.")
    a, b, c = moving.davis.tolist()
    auxiliary_w = train.auxiliary_w if standing.drives_only else float(standing.draws_w[0])
    train = replace(train, auxiliary_w=auxiliary_w, traction_efficiency=moving.efficiency, davis=(a, b, c))
    try:
        braked, train = braking.fit_braking(
            bootstrap, standing, moving, train, line.supply.limits, offset.half_width_s, notes
        )
    except UnsoundFitError as error:
        braked = _left_alone(braking.figures_as_they_are(train), error)
        notes.warn(
            f"Regeneration is not fitted: {error}. The measured receptivity rests on the line file's efficiency."
        )
    return Calibration(
        found.steps, offset, [standing.figure, *moving.figures, *braked], train, standing.drives_only, True
    )
