"""A station as an RFCA, or as an RFMODE that starts in its steady state.

RFMODE adds two parts. The generator's is an envelope, stepped from tick to tick. The beam's is a phasor
that turns at the resonance. It takes the constant drive from the start: Z(0) I_g = set point + preload.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from ....blocks import Cavity, Resonator
from ....blocks.core.arrays import Complex
from ...machine.station.station import Station
from ..coefficients import rfmode_text
from ..tables.sdds import Page, sdds_bytes
from .beam import MatchedBeam
from .elements import Element, quoted
from .impedances import BinnedMode, preload
from .limits import whole_periods
from .loops import Filter, Loop, loop_filters, loop_phase
from .manifest import Readings

_IDLE_TICKS = 32
"""The ticks in a turn of a station with no loop. They only record, and this many follow a gap's transient."""
_SETTLED = 1e-6
"""Of a station's voltage. The filters' memory is left out below this, where it moves no bunch."""
_WRAP_MARGIN = 0.2
"""In rad. RFMODE's phase loop does not unwrap, so its set point must keep this far from ±π."""


@dataclass(frozen=True)
class _Clock:
    """RFMODE ticks at `origin` + k `interval`, in s. The first tick that it runs is k = 1.

    `periods` is UPDATE_INTERVAL and `offset` READ_OFFSET. The beam repeats after `ticks`, which take `turns`.
    """

    origin: float
    interval: float
    periods: int
    offset: int
    ticks: int
    turns: int


def ideal_element(number: int, station: Station) -> Element:
    """The RFCA of an ideal station, which is the machine's station `number`, counted from 1."""
    settings = {"VOLT": abs(station.set_point), "PHASE": math.degrees(station.phase or 0) + 90}
    settings |= {"FREQ": station.carrier, "T_REFERENCE": 0}
    return Element(f"CAVITY{number}", "RFCA", f"The ideal station {quoted(station.name)}", settings)


def cavity_element(
    number: int, station: Station, cavity: Cavity, beam: MatchedBeam, turns: int, current: float
) -> tuple[Element, Readings]:
    """The RFMODE of an active or a passive station, and how to read its record.

    Parameters
    ----------
    number
        The station's place in the machine, counted from 1.
    station, cavity
        The station and its cavity.
    beam
        The station starts in the steady state for these bunches at rest, and the current of their fill.
    turns
        The length of the run.
    current
        The current in A that elegant tracks, which differs from that after a step.

    Raises
    ------
    ValueError
        If RFMODE cannot hold the cavity or its filters.
    """
    machine, name, omega = beam.state.machine, f"cavity{number}", 2 * math.pi * station.carrier
    if cavity.loaded_q <= 0.5:
        raise ValueError(f"Station {station.name!r}: elegant's RFMODE needs a loaded_q above 1/2.")
    resonance = station.carrier + cavity.detuning
    mode = BinnedMode(Resonator(resonance, cavity.loaded_impedance, cavity.loaded_q), beam)
    clock, impedance = _clock(station, beam), cavity.residue / -cavity.pole
    at_ticks, mean = _beam_voltage(mode, omega, clock)
    generator = station.set_point - machine.fill.current * mean if station.kind == "active" else 0j
    # The sawtooth of the bunches makes the mean at the ticks differ from the mean in time, which is ours.
    set_point = generator + machine.fill.current * complex(at_ticks.mean())
    to_frame = cmath.exp(1j * omega * clock.origin)

    settings: dict[str, float | str] = {
        "FREQ": resonance,
        "RS": cavity.shunt_impedance,
        "Q": cavity.q0,
        "BETA": cavity.coupling,
        **mode.settings(),
        "DRIVE_FREQUENCY": station.carrier,
        "V_SETPOINT": abs(set_point),
        "PHASE_SETPOINT": math.degrees(cmath.phase(set_point * to_frame)) + 270,
        "UPDATE_INTERVAL": clock.periods,
        "READ_OFFSET": clock.offset,
    }
    time, field = mode.field_at_start()
    files = {}
    if filters := loop_filters(station, cavity, clock.interval):
        drive = generator / impedance * cavity.loaded_impedance
        phase = loop_phase(station)
        loop, named = _loop(station.name, filters, phase, set_point, drive, to_frame)
        for key, (label, pages) in named.items():
            settings[key] = file = f"{name}.{label}.sdds"
            files[file] = rfmode_text(pages, clock.interval).encode()
        error, ripple, voltage = loop.periodic_ripple(
            machine.fill.current * at_ticks, cavity.pole * clock.interval
        )
        # The generator's part must start at its mean, so its ripple at the first tick joins the beam's part.
        field += voltage[0] * cmath.exp(
            1j * omega * time + cavity.pole * (time - clock.origin - clock.interval)
        )
        ticks = math.ceil((turns + 1) * clock.ticks / clock.turns)
        tolerance = _SETTLED * (abs(set_point) + abs(drive))
        memory = loop.memory(error, ripple, ticks, tolerance, f"Station {station.name!r}")
        if phase:
            settings["NOISE_PHI_GEN"] = f"{name}.rotation.sdds=t+phi"
            files[f"{name}.rotation.sdds"] = _rotation_table(phase, clock)
            # RFMODE turns its constant drive too. The table of I and Q, which it adds later, undoes that.
            memory = memory + drive * (1 - loop.drive_axis)
        if abs(memory).max() > tolerance:
            file = f"{name}.memory.sdds"
            files[file] = _drive_table(memory * to_frame / cavity.loaded_impedance, clock)
            settings |= {"NOISE_I_GEN": f"{file}=t+I", "NOISE_Q_GEN": f"{file}=t+Q"}
    settings |= _start((generator - set_point) * to_frame, field, time, mode.term.pole)

    readings = Readings(
        file=f"{name}.record.sdds" if current or set_point else None,
        origin=clock.origin,
        interval=clock.interval,
        ripple=current * (complex(at_ticks.mean()) - mean),
        cavity=cavity,
    )
    if readings.file:
        settings["FEEDBACK_RECORD"] = readings.file
        settings["FLUSH_INTERVAL"] = max(clock.ticks // clock.turns, 2)
    comment = f"The {station.kind} station {quoted(station.name)}"
    if station.kind == "passive":
        comment += ". Its generator is mute, and is there only for the record"
        settings["MUTE_GENERATOR"] = 0
    return Element(name.upper(), "RFMODE", comment, settings, files), readings


def _clock(station: Station, beam: MatchedBeam) -> _Clock:
    """Ticks with the bunches midway between them on average, where the trapezoidal rule is exact."""
    machine = beam.state.machine
    harmonic = machine.harmonic(station)
    turn = harmonic * machine.ring.harmonic_number
    periods = whole_periods(station) or harmonic
    if station.controller is None and whole_periods(station) is None:
        divisors = np.flatnonzero(turn % np.arange(1, turn + 1) == 0) + 1
        periods = int(divisors[abs(np.log(divisors * _IDLE_TICKS / turn)).argmin()])
    common = math.gcd(periods, turn)
    places = harmonic * (machine.fill.buckets - machine.fill.buckets[0])
    waits = [np.average((places + k) % common, weights=beam.counts) + 0.5 for k in range(common)]
    offset = int(abs(np.array(waits) - common / 2).argmin())
    origin = beam.first_arrival - (offset + 0.5) / station.carrier
    return _Clock(origin, periods / station.carrier, periods, offset, turn // common, periods // common)


def _beam_voltage(mode: BinnedMode, omega: float, clock: _Clock) -> tuple[Complex, complex]:
    """The envelope of the beam's part at the ticks 1..ticks, and its mean in time, in V for each A."""
    beam, period = mode.beam, mode.beam.state.machine.ring.revolution_period
    pole, to_envelope = mode.term.pole - 1j * omega, np.exp(-1j * omega * beam.rest)
    arrivals = beam.bucket_times + beam.rest - clock.origin + period * np.arange(clock.turns)[:, None]
    before, wait = np.divmod(arrivals, clock.interval)
    added = np.zeros(clock.ticks, complex)
    decayed = mode.jumps(mode.term.pole) * to_envelope * np.exp(pole * (clock.interval - wait))
    np.add.at(added, before.astype(int) % clock.ticks, decayed)
    lost = -np.expm1(pole * clock.interval - 2j * np.pi * np.fft.fftfreq(clock.ticks))
    mean = mode.jumps(1j * omega) @ to_envelope / (-pole * period)
    return np.fft.ifft(np.fft.fft(added) / lost), complex(mean)


def _loop(
    name: str, filters: list[Filter], phase: float, set_point: complex, drive: complex, to_frame: complex
) -> tuple[Loop, dict[str, tuple[str, Filter]]]:
    """The loop, and for each of RFMODE's filter settings a label and the pages.

    `phase` is the loop phase in rad, and `drive` is R_L I_g in V.
    """
    if len(filters) == 1:
        both = "filter", filters[0]
        loop = Loop((filters[0], filters[0]), drive_axis=cmath.rect(1, phase))
        return loop, {"IN_PHASE_FILTER": both, "QUADRATURE_FILTER": both}
    if not set_point or abs(cmath.phase(set_point * to_frame)) > math.pi - _WRAP_MARGIN:
        raise ValueError(
            f"Station {name!r}: the phase loop of elegant's RFMODE wraps around where the first bunch is on "
            f"the crest, and this AmplitudePhaseLoop is within {_WRAP_MARGIN} rad of it, or has no voltage. "
            "Use a controller on I and Q."
        )
    # Our loops work on relative errors. So does RFMODE's for the phase, but that for the amplitude in V.
    amplitude, angle = ([(abs(drive / set_point) * b, a) for b, a in pages] for pages in filters)
    loop = Loop((amplitude, angle), set_point / abs(set_point), cmath.rect(1, cmath.phase(drive)))
    return loop, {"AMPLITUDE_FILTER": ("amplitude", amplitude), "PHASE_FILTER": ("phase", filters[1])}


def _start(wanted: complex, field: complex, time: float, pole: complex) -> dict[str, float]:
    """The preload must be `wanted`, to set the drive. So date it such that it is `field` at `time`.

    The phase is then exact, and the size right within half a period's decay, π/2Q_L.
    """
    if not (wanted and field):
        return preload(wanted, time)
    exponent = cmath.log(wanted / field)
    cycles = round((exponent.real / pole.real * pole.imag - exponent.imag) / (2 * math.pi))
    return preload(wanted, time + (exponent.imag + 2 * math.pi * cycles) / pole.imag)


def _rotation_table(phase: float, clock: _Clock) -> bytes:
    """RFMODE turns the generator current by this `phase` in rad, and holds its last value."""
    times = clock.origin + clock.interval * np.arange(2)
    page = Page({"t": times, "phi": np.full(2, float(phase))}, units={"t": "s", "phi": "rad"})
    return sdds_bytes([page], "No noise: the loop phase")


def _drive_table(current: Complex, clock: _Clock) -> bytes:
    """RFMODE adds this to the generator current, and holds its last value."""
    times = clock.origin + clock.interval * np.arange(1, current.size + 1)
    page = Page({"t": times, "I": current.real, "Q": current.imag}, units={"t": "s", "I": "A", "Q": "A"})
    return sdds_bytes([page], "No noise: the output of the memory that the filters have in the steady state")
