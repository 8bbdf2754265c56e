"""Plots of the equilibrium: phasors, profiles, orbits in phase space, and the bunches along the train."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ...blocks.core import checks
from ..display.text import plain
from ..dynamics.stationary.equilibrium import Equilibrium, as_equilibrium, bunch_index
from ..dynamics.stationary.synchrotron import SynchrotronMotion, synchrotron_motion
from ..machine.machine import Machine
from ..machine.operating_point import StationPoint
from .axes import PICO, arrow_head, gridded

_TIME_LABEL = "arrival time τ (ps)"


def plot_phasors(
    source: Equilibrium | Machine | Mapping[str, StationPoint],
    station: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each station's voltage as the sum of its generator's and the beam's.

    The real part is what a particle at τ = 0 gains.

    Parameters
    ----------
    source
        An equilibrium, its machine, or an `operating_point`.
    station
        One station's name; by default all are drawn.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    Axes
    """
    points = source if isinstance(source, Mapping) else as_equilibrium(source, "plot_phasors").stations
    for point in points.values():
        checks.instance("plot_phasors", "each value of source", point, StationPoint)
    if station is not None:
        checks.instance("plot_phasors", "station", station, str)
        checks.one_of("plot_phasors", "station", station, points)
        points = {station: points[station]}
    ax = gridded("plot_phasors", ax)
    for k, (name, point) in enumerate(points.items()):
        arrows = [("voltage", 0, point.voltage, "-")]
        if point.beam_voltage and point.generator_voltage:
            arrows += [("generator", 0, point.generator_voltage, "--")]
            arrows += [("beam", point.generator_voltage, point.voltage, ":")]
        for label, tail, head, style in arrows:
            ends, colour = np.array([tail, head], complex) / 1e6, f"C{k}"
            ax.plot(np.real(ends), np.imag(ends), style, color=colour, label=f"{plain(name)} {label}")
            arrow_head(ax, 0.99 * ends[1] + 0.01 * ends[0], ends[1], colour, mutation_scale=14)
    ax.set(xlabel="real part (MV)", ylabel="imaginary part (MV)")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(fontsize="small")
    return ax


def plot_profile(source: Equilibrium | Machine, bunch: int = 0, ax: Axes | None = None) -> Axes:
    """Draw a bunch's line density, with its potential on a second axis at the right.

    Parameters
    ----------
    source
        An equilibrium, or its machine.
    bunch
        Counted along `fill.buckets`; -1 is the last.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    Axes
    """
    state = as_equilibrium(source, "plot_profile")
    bunch, ax = bunch_index("plot_profile", state, bunch), gridded("plot_profile", ax)
    tau, density = state.tau[bunch] * PICO, state.profile[bunch] / PICO
    ax.fill_between(tau, density, color="C0", alpha=0.2)
    ax.plot(tau, density, color="C0")
    ax.set_xlabel(_TIME_LABEL)
    ax.set_ylim(0, None, auto=True)
    ax.set_ylabel("line density (1/ps)", color="C0")
    right = _right_axis(ax, "potential Φ")
    right.plot(tau, state.potential[bunch], "--", color="C1")
    right.set_ylim(0, None, auto=True)
    return ax


def plot_tori(
    source: SynchrotronMotion | Equilibrium | Machine, bunch: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw the orbits in phase space, with a colour for each family of a double well.

    Parameters
    ----------
    source
        From `synchrotron_motion`; or an equilibrium or its machine.
    bunch
        Counted along `fill.buckets`, unless the source has its own.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    Axes
    """
    motion = source if isinstance(source, SynchrotronMotion) else synchrotron_motion(source, bunch, 20, 256)
    ax = gridded("plot_tori", ax)
    for tau, delta, family in zip(motion.tau, motion.delta, motion.family, strict=True):
        ax.plot(np.append(tau, tau[0]) * PICO, np.append(delta, delta[0]) * 100, color=f"C{family}", lw=0.8)
    ax.set(xlabel=_TIME_LABEL, ylabel="energy offset δ (%)")
    return ax


def plot_synchrotron_frequency(
    source: SynchrotronMotion | Equilibrium | Machine, bunch: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw the synchrotron frequency against amplitude, with its mean and rms spread over the bunch.

    Parameters
    ----------
    source
        From `synchrotron_motion`; or an equilibrium or its machine.
    bunch
        Counted along `fill.buckets`, unless the source has its own.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    Axes
    """
    motion = source if isinstance(source, SynchrotronMotion) else synchrotron_motion(source, bunch)
    ax, families = gridded("plot_synchrotron_frequency", ax), np.unique(motion.family)
    names = {1: ["tori"], 3: ["earlier well", "later well", "around both"]}.get(families.size)
    for k, family in enumerate(families):
        member, label = motion.family == family, names[k] if names else f"family {family}"
        ax.plot(motion.amplitude[member] * PICO, motion.frequency[member], color=f"C{family}", label=label)
    mean, spread = motion.mean_frequency, motion.frequency_spread
    ax.axhline(mean, color="0.3", ls="--", lw=1, label=f"mean {mean:.4g} ± {spread:.3g} Hz")
    ax.axhspan(mean - spread, mean + spread, color="0.5", alpha=0.15, lw=0)
    ax.set(xlabel="amplitude (ps)", ylabel="synchrotron frequency (Hz)", xlim=(0, None))
    ax.ticklabel_format(useOffset=False)
    ax.legend(fontsize="small")
    return ax


def plot_train(source: Equilibrium | Machine, ax: Axes | None = None) -> Axes:
    """Draw each bunch's centroid against its bucket, with its rms length on a second axis at the right.

    Parameters
    ----------
    source
        An equilibrium, or its machine.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    Axes
    """
    state, ax = as_equilibrium(source, "plot_train"), gridded("plot_train", ax)
    fill = state.machine.fill
    size = 2 if fill.bunches > 100 else 5
    ax.plot(fill.buckets, state.centroid * PICO, "o", color="C0", ms=size)
    ax.set(xlabel="bucket", xlim=np.array([-0.02, 1.02]) * fill.currents.size)
    ax.set_ylabel("centroid (ps)", color="C0")
    right = _right_axis(ax, "rms bunch length (ps)")
    right.plot(fill.buckets, state.bunch_length * PICO, "s", color="C1", ms=size)
    right.set_ylim(0, 1.1 * PICO * state.bunch_length.max(), auto=True)
    return ax


def plot_along_turn(
    source: Equilibrium | Machine, station: str | None = None, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw a station's voltage, its phase and its generator's power along the turn, with the gaps shaded.

    Parameters
    ----------
    source
        An equilibrium, or its machine.
    station
        The station's name; by default the first that has a cavity.
    axes
        Three axes to draw on; by default those of a new figure.

    Returns
    -------
    list of Axes
        Those of the voltage, the phase and the power.
    """
    state = as_equilibrium(source, "plot_along_turn")
    machine = state.machine
    if station is None:
        station = min(machine.stations, key=lambda name: machine.stations[name].cavity is None)
    turn, point = state.along_turn(station), state.stations[station]
    given = plt.subplots(3, sharex=True, layout="constrained")[1] if axes is None else axes
    panels = list(np.array(given, object).ravel())
    if len(panels) != 3:
        raise ValueError(f"plot_along_turn: axes has {len(panels)} entries; give three.")
    edges, voltage = np.append(turn.time, machine.ring.revolution_period) * 1e6, turn.voltage.values
    phase = np.angle(point.voltage) + np.angle(voltage * np.conj(point.voltage))
    curves = {
        "voltage (MV)": abs(voltage) / 1e6,
        "phase (°)": np.degrees(phase),
        "generator (MW)": turn.generator_power.values / 1e6,
    }
    for ax, (label, values) in zip(panels, curves.items(), strict=True):
        gridded("plot_along_turn", ax)
        ax.plot(edges, np.append(values, values[-1]), drawstyle="steps-post", lw=1.2)
        for start, end in _gaps(machine):
            ax.axvspan(start * 1e6, end * 1e6, color="0.5", alpha=0.15, lw=0)
        ax.set(ylabel=label, xlim=edges[[0, -1]])
        ax.ticklabel_format(axis="y", useOffset=False)
    panels[0].set_title(f"Station {plain(station)}")
    power = panels[2]
    power.set_xlabel("time in the turn (µs)")
    power.axhline(point.generator_power / 1e6, color="0.3", ls="--", lw=1, label="mean")
    if (limit := machine.stations[station].power_limit) is not None:
        power.axhline(limit / 1e6, color="C3", lw=1, label="limit")
    power.legend(fontsize="small")
    return panels


def _gaps(machine: Machine) -> list[tuple[float, float]]:
    """From where a bunch is missing to the next bunch, in s within the turn."""
    fill, size = machine.fill, machine.ring.harmonic_number
    buckets = np.r_[fill.buckets[-1] - size, fill.buckets, fill.buckets[0] + size]
    usual = np.median(np.diff(buckets[1:]))
    spans = np.column_stack([buckets[:-1] + usual, buckets[1:]]).clip(0, size) / machine.ring.rf_frequency
    return [(start, end) for start, end in spans if end > start]


def _right_axis(ax: Axes, label: str) -> Axes:
    """The twin of `ax`. A second plot on the same axes shares it, so that both have one scale."""
    twins = [other for other in ax.get_shared_x_axes().get_siblings(ax) if other.get_ylabel() == label]
    right = next((t for t in twins if t.get_subplotspec() == ax.get_subplotspec()), None) or ax.twinx()
    right.set_ylabel(label, color="C1")
    return right
