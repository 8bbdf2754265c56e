"""Nyquist's criterion for a loop that is closed through measured sweeps.

With the sweeps M cut out, what is left is a model G, whose growing poles are counted exactly. If M has none,
the whole has those of G, less the turns that det(1 - G M) makes along the axis.
"""

import math

import numpy as np

from ....blocks.core.arrays import Complex, Real
from ....blocks.core.equations import inverses
from ....blocks.core.evaluation import transfer_matrix
from ....blocks.core.linear_form import LinearForm, as_matrix, closed_through
from ...display.tables import quantity
from ..poles.winding import Unresolved
from .crossings import Crossings, Curve, Points, crossings_of
from .grid import refine, resolved_response
from .sweep_quality import FEWEST_POINTS, BridgedSweep, assume_symmetry

_STEP = 0.2  # the relative change between the points on which the phase is followed
_LARGEST_TURN = 1.0  # rad between such points; more is left only where a pole lies on the axis
_LADDER = 10.0 ** -np.arange(0, 7.01, 0.125)  # into the gap at the carrier, until its poles alone count
_COARSE_MATTERS = 0.1  # the loop gain below which fast changes are left alone
_HIDDEN_MATTERS = 0.01  # likewise for a peak stepped over: a comb's teeth are 60 times its gaps at α = 31/32
_OUTER_PART = 0.02  # of the band, over which the gain at an end is taken
_RISING = 1.05  # of the gain further in: more than noise makes of a flat response


class MeasuredLoop:
    """A linear form on the band that all its sweeps cover. It raises `Unresolved` if there is none."""

    def __init__(self, form: LinearForm) -> None:
        self.form, sweeps = form, [assume_symmetry(sweep) for sweep in form.sweeps]
        for sweep in sweeps:
            if sweep.frequency.size < FEWEST_POINTS:
                raise Unresolved(f"a sweep of {sweep.frequency.size} points is too coarse to judge")
            if sweep.one_sided and not sweep.symmetric:
                raise Unresolved(
                    f"the sweep {_from_to(*sweep.bands[0])} is on one side of the carrier, and does not show "
                    "that the other is alike. Measure both and give offsets from the carrier, or if they are "
                    "alike, say symmetric=True"
                )
        self.is_mirrored = any(sweep.symmetric for sweep in sweeps)
        self.sweeps = [BridgedSweep(sweep) for sweep in sweeps]
        low = max(float(sweep.frequency[0]) for sweep in self.sweeps)
        high = min(float(sweep.frequency[-1]) for sweep in self.sweeps)
        self.band = (max(low, -high), min(high, -low)) if form.model.iq else (low, high)
        points = np.concatenate([sweep.frequency for sweep in self.sweeps])
        points = np.append(points, -points) if form.model.iq else points
        omega = resolved_response(
            form.model.visible, math.tau * self.band[0], math.tau * self.band[1], _STEP
        )[0]
        nearest = min(
            abs(points[points != 0]).min(), abs(omega[omega != 0]).min() / (2 * math.pi) / _LADDER[-1]
        )
        ladder = nearest * _LADDER
        points = np.concatenate([points[points != 0], ladder, -ladder, omega / (2 * math.pi)])
        inside = (points >= self.band[0]) & (points <= self.band[1]) & (abs(points) >= ladder[-1])
        self.frequency = np.unique(points[inside])

    @property
    def integrators(self) -> int:
        """The poles at the carrier that the sweeps themselves show."""
        return sum(sweep.order for sweep in self.sweeps) * (2 if self.form.model.iq else 1)

    def assumptions(self) -> str:
        """What a verdict from these sweeps takes for granted, as the end of a sentence."""
        steps = np.concatenate([np.diff(sweep.frequency) for sweep in self.sweeps])
        least, most = (quantity(step, "Hz", 3) for step in (steps.min(), steps.max()))
        parts = [
            "that the measured open loop is stable" + " but for an integrator" * bool(self.integrators),
            f"that the loop gain stays below 1 outside the band {_from_to(*self.band)}",
            f"that no peak hides in a step of {least if least == most else f'{least} to {most}'}",
            *["that the other sideband mirrors the measured one"] * self.is_mirrored,
        ]
        return f"assuming {', '.join(parts[:-1])}, and {parts[-1]}"

    def winding(self) -> tuple[int, int]:
        """How many growing poles closing the loop adds, and how many poles it moves off the carrier.

        It follows det(1 - G M) over the band, and raises `Unresolved` where the sweeps cannot decide.
        """
        frequency, difference = self._resolve(self._return_difference)
        loop = self._loop_gain(frequency)
        eigenvalues = loop[:, 0] if loop.shape[-1] == 1 else np.linalg.eigvals(loop)
        gain = abs(eigenvalues).max(axis=1)
        if not gain.any():
            raise Unresolved("a sweep that is in no loop does not show its poles. Use margins, or fit")
        self._check_ends(frequency, gain)
        self._check_points(frequency, gain, loop)
        values, below = difference.ravel(), int(np.searchsorted(frequency, 0)) - 1
        with np.errstate(all="ignore"):
            slope = np.log(abs(self._return_difference(frequency[below] * np.array([1, 2])))).ravel()
            order = int(np.nan_to_num(np.rint((slope[0] - slope[1]) / math.log(2)), posinf=0, neginf=0))
            ratios = values[1:] / values[:-1]
        ratios[below] *= (-1) ** order  # the path passes right of the poles at the carrier
        turns = np.angle(ratios)
        if (rough := np.flatnonzero(~(abs(turns) < _LARGEST_TURN))).size:
            raise Unresolved(f"a pole lies on the axis at {_hertz(frequency[rough[0]])}, or too near to tell")
        start, end = np.angle(1 - eigenvalues[[0, -1]]).sum(axis=1)
        return round((end - start - turns.sum() + order * math.pi) / (2 * math.pi)), order

    def crossings(self) -> tuple[Crossings, float, float]:
        """The response's crossings, the larger of its gains at the ends of the band, and that end in Hz."""
        frequency, values = self._resolve(self._response)
        found = crossings_of(
            lambda omega: self._response(omega / (2 * math.pi)), 2 * math.pi * frequency, values
        )
        axis = found.negative_axis
        for sweep in (sweep for sweep in self.sweeps if sweep.order):
            measured = (axis.omega <= 2 * math.pi * sweep.gap[0]) | (axis.omega >= 2 * math.pi * sweep.gap[1])
            axis = Points(*(part[measured] for part in axis))
        gain = abs(np.linalg.eigvals(values)).max(axis=1)
        return found._replace(negative_axis=axis), *max(self._end_gains(frequency, gain))

    def _measured(self, frequency: Real) -> Complex:
        frequency = np.clip(frequency, *self.band)
        above = [sweep(frequency) for sweep in self.sweeps]
        return as_matrix(above, [sweep(-frequency) for sweep in self.sweeps] if self.form.model.iq else None)

    def _response(self, frequency: Real) -> Complex:
        return closed_through(
            transfer_matrix(self.form.model, 2j * math.pi * frequency), self._measured(frequency)
        )

    def _loop_gain(self, frequency: Real) -> Complex:
        """G M, which closes on 1 - G M."""
        n, model = self.form.measured_ports, transfer_matrix(self.form.model, 2j * math.pi * frequency)
        with np.errstate(all="ignore"):
            return model[:, -n:, -n:] @ self._measured(frequency)

    def _return_difference(self, frequency: Real) -> Complex:
        with np.errstate(all="ignore"):
            return np.linalg.det(np.eye(self.form.measured_ports) - self._loop_gain(frequency))[:, None, None]

    def _resolve(self, function: Curve) -> tuple[Real, Complex]:
        """Refine each sideband by itself, so that no point falls on a pole at the carrier."""
        sides = [refine(function, self.frequency[side * self.frequency > 0], _STEP) for side in (-1, 1)]
        return np.concatenate([side[0] for side in sides]), np.concatenate([side[1] for side in sides])

    def _end_gains(self, frequency: Real, gain: Real) -> list[tuple[float, float]]:
        """(gain, end) for each end of the band. Between a comb's teeth, it is that of the last tooth."""
        spacing = np.diff(frequency[gain >= 1]), np.diff(np.flatnonzero(gain >= 1)) > 1
        teeth = 1.1 * spacing[0][spacing[1]].max(initial=0)
        return [
            (float(gain[abs(frequency - end) <= max(teeth, _OUTER_PART * abs(end))].max(initial=0)), end)
            for end in self.band
        ]

    def _check_ends(self, frequency: Real, gain: Real) -> None:
        for level, end in self._end_gains(frequency, gain):
            if level >= 1:
                raise Unresolved(
                    f"the sweep ends at {_hertz(end)}, where the loop gain still reaches {level:.3g}. "
                    "Sweep a wider band"
                )
            inner = gain[(frequency / end > 0) & (frequency / end < 0.75)].max(initial=0)
            if level > max(_RISING * inner, _COARSE_MATTERS):
                raise Unresolved(
                    f"the loop gain still rises where the sweep ends, at {_hertz(end)}. Sweep a wider band"
                )

    def _check_points(self, frequency: Real, gain: Real, loop: Complex) -> None:
        identity, error = np.eye(loop.shape[-1]), np.zeros(frequency.size)
        for sweep in self.sweeps:
            x = sweep.frequency
            if sweep.order and np.interp(sweep.gap, frequency, gain).min() <= 1:
                raise Unresolved(
                    f"an integrator's gain passes 1 in the gap {_from_to(*sweep.gap)}. "
                    "Sweep nearer to the carrier"
                )
            nearby = np.zeros(x.size + 1)  # the largest gain in each step, and then on either side of a point
            np.maximum.at(nearby, np.searchsorted(x, frequency), gain)
            nearby = np.maximum(nearby[1:], nearby[:-1])
            quality = sweep.quality(nearby > _HIDDEN_MATTERS)
            doubts = quality.coarse & (nearby > _COARSE_MATTERS)
            doubts |= quality.hidden & (nearby > _HIDDEN_MATTERS)
            if doubts.any():
                k = int(np.where(doubts, nearby, 0).argmax())
                raise Unresolved(
                    f"the sweep is too coarse or too noisy near {_hertz(x[k])}, where its step of "
                    f"{_hertz(np.diff(x)[min(k, x.size - 2)])} may pass over a peak, such as a comb's. "
                    "Take more points there, or average more"
                )
            for side in (1, -1) if self.form.model.iq else (1,):
                error = np.maximum(error, np.interp(side * frequency, x, quality.error))
        # A relative error in M cannot move 1 - G M through zero while this is below 1.
        with np.errstate(all="ignore"):
            closed = abs(np.linalg.eigvals(np.nan_to_num(inverses(identity - loop) @ loop, nan=1e100)))
        if (risk := closed.max(axis=1) * error).max() >= 1:
            raise Unresolved(
                f"at {_hertz(frequency[risk.argmax()])} the loop passes nearer to -1 than the sweep's noise "
                "and step can tell. Take more points there, or average more"
            )


def _hertz(frequency: float | Real) -> str:
    return quantity(float(frequency), "Hz")


def _from_to(low: float, high: float) -> str:
    return f"from {_hertz(low)} to {_hertz(high)}"
