"""The files that write_elegant writes, and what it refuses. None of this needs elegant."""

import math
import re
from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.constants import c, e, m_e
from small_machines import BUCKET, CAVITY, RING, TURN, VOLTAGE, ideal, regulated

from ringloop.blocks import (
    PID,
    AmplitudePhaseLoop,
    Conjugate,
    FeedForward,
    Gain,
    Generator,
    Notch,
    Quantizer,
    Resonator,
    RingloopWarning,
)
from ringloop.systems import (
    Fill,
    Kick,
    Machine,
    Ramp,
    Ring,
    Station,
    Step,
    Trip,
    WakeTable,
    equilibrium,
    petra4,
    write_elegant,
)
from ringloop.systems.formats.elegant.beam import particle_counts
from ringloop.systems.formats.elegant.loops import Loop
from ringloop.systems.formats.tables.sdds import sdds_pages


def settings(folder, element):
    text = (folder / "ring.lte").read_text().replace("&\n", "")
    (line,) = re.findall(rf"^{element}: (.*)", text, re.MULTILINE)
    return {key: value if '"' in value else float(value) for key, value in re.findall(r"(\w+)=([^,]+)", line)}


def test_the_update_interval_counts_periods_of_each_carrier(tmp_path):
    assert write_elegant(petra4("timing"), tmp_path, 3, 1) == tmp_path / "run.ele"
    assert [settings(tmp_path, f"CAVITY{k}")["UPDATE_INTERVAL"] for k in (1, 2)] == [4, 12]


def test_the_filter_is_the_controller_and_the_generator_behind_a_trapezoid(tmp_path):
    machine = regulated(generator=Generator(2e6, bandwidth=3e6))
    write_elegant(machine, tmp_path, 3, 1)
    station, frequency = machine.stations["main"], np.array([1e3, 4e5, 3.1e6])
    back = np.exp(-2j * np.pi * frequency * station.sample_time)
    written = sum(
        np.polyval(page.columns["numerator"][::-1], back)
        / np.polyval(page.columns["denominator"][::-1], back)
        for page in list(sdds_pages(tmp_path / "cavity1.filter.sdds"))
    )
    chain = (station.generator * station.controller).discretize(station.sample_time)
    assert written == pytest.approx(CAVITY.loaded_impedance * chain.response(frequency) * (1 + back) / 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_bunches_are_matched_and_kicked(tmp_path, sign):
    ring, currents = replace(RING, momentum_compaction=sign * RING.momentum_compaction), np.zeros(32)
    currents[[3, 7, 20]] = 0.02, 0.01, 0.035
    main = Station("main", CAVITY, VOLTAGE, sign * math.acos(ring.energy_loss / VOLTAGE))
    machine = Machine(ring, Fill(currents), [main])
    write_elegant(machine, tmp_path, 3, 10, [Kick(0, 1, 3e-12)])
    (page,), state = list(sdds_pages(tmp_path / "beam.sdds")), equilibrium(machine)
    bunch = (page.columns["particleID"] - 1) // page.parameters["IDSlotsPerBunch"]
    assert np.bincount(bunch).tolist() == [20, 10, 35]
    for k, bucket in enumerate([3, 7, 20]):
        tau, angle = page.columns["t"][bunch == k] - bucket * BUCKET, 2 * math.pi * bucket / 32
        delta = np.hypot(page.columns["p"][bunch == k], 1) * m_e * c**2 / e / ring.energy - 1
        assert tau.mean() == pytest.approx(state.centroid[k] + 3e-12 * math.cos(angle), abs=1e-18)
        assert tau.std() == pytest.approx(state.bunch_length[k], abs=1e-18)
        tilt = -sign * 3e-12 * math.sin(angle) / state.bunch_length[k]
        assert [delta.mean(), delta.std()] == pytest.approx(
            np.array([tilt, 1]) * ring.energy_spread, rel=1e-5
        )


@given(st.lists(st.floats(0.2, 1), min_size=1, max_size=20), st.sampled_from([1, 8, 33, 500]))
def test_equal_particles_give_every_bunch_its_charge(currents, particles):
    counts = particle_counts(Fill(currents), particles)
    assert particles <= counts.min() <= max(particles, 200)
    assert counts / counts.sum() == pytest.approx(np.array(currents) / sum(currents), rel=0.005)


def test_a_stray_bunch_that_costs_particles_is_named():
    with pytest.warns(RingloopWarning, match="bucket 2 has only 0.015 of the mean"):
        assert particle_counts(Fill([1, 1, 0.01]), 10).tolist() == [1000, 1000, 10]
    with pytest.raises(ValueError, match="bucket 2 .* Empty the weakest"):
        particle_counts(Fill([1, 1, 1e-9]), 10)


@given(st.integers(2, 12), st.integers(0, 1000), st.booleans())
def test_filters_that_start_empty_stay_periodic_with_their_memory(ticks, seed, polar):
    """The loop is stepped here sample by sample, as RFMODE steps it."""
    rng, step = np.random.default_rng(seed), -0.02 + 0.03j
    beam = rng.normal(size=ticks) + 1j * rng.normal(size=ticks)
    integrator = np.array([0, 0.5, -0.45]), np.array([1, -1, 0])
    comb = np.append(np.zeros(ticks), 0.1), np.array([1, *np.zeros(ticks - 1), -0.8])
    filters = [integrator, comb], [comb] if polar else [integrator, comb]
    loop = Loop(filters, *(np.exp(1j * rng.uniform(-0.5, 0.5, 2)) if polar else (1, 1)))
    error, drive, voltage = loop.periodic_ripple(beam, step)
    memory = loop.memory(error, drive, 10_000, 1e-9, "")
    assert memory.size < 10_000
    pages = [(unit, b, a) for unit, part in zip((1, 1j), filters, strict=True) for b, a in part]
    (inputs, outputs), now = np.zeros((2, len(pages), ticks + 1)), voltage[0]
    for k in range(memory.size + 3 * ticks):
        assert now == pytest.approx(voltage[k % ticks], abs=1e-6)
        read = -(now + beam[k % ticks] - beam.mean()) / loop.error_axis
        inputs, outputs, total = np.roll(inputs, 1, axis=1), np.roll(outputs, 1, axis=1), 0
        for row, (unit, b, a) in enumerate(pages):
            inputs[row, 0] = (read / unit).real
            outputs[row, 0] = b @ inputs[row, : b.size] - a[1:] @ outputs[row, 1 : a.size]
            total += unit * outputs[row, 0]
        held = loop.drive_axis * total + memory[min(k, memory.size - 1)]
        now = np.exp(step) * now + 0.02 * np.expm1(step) / step * held


def _custom():
    main = regulated().stations["main"]
    custom = Station.from_diagram("main", main.diagram, main.voltage, main.phase, main.sample_time)
    return replace(regulated(), stations=[custom])


_TIMES = np.linspace(0, 6e-7, 12001)
_NO_RESONATOR = WakeTable(_TIMES, 5e12 * np.sin(2 * np.pi * 415.34e6 * _TIMES) * np.exp(-_TIMES / 8e-8))
_ON_CREST = [
    Station.ideal("main", RING.rf_frequency, VOLTAGE, 1.4),
    Station("crest", CAVITY, 2e4, 0.05, AmplitudePhaseLoop(PID(1), PID(1))),
]
REFUSED = {
    "'main'.* limit": lambda: regulated(generator=Generator(8e5, limit=5)),
    "'main'.* loop phase.* Generator": lambda: regulated(controller=Gain(2 + 0.4j)),
    "'main'.* tuner": lambda: regulated(tuner=PID(0, 1e5)),
    "'main'.* Quantizer, FeedForward": lambda: regulated(controller=FeedForward([1, 2]) * Quantizer(12, 1e6)),
    "'main'.* mirror part": lambda: regulated(controller=2 + Conjugate()),
    "'main'.* 2.5 periods": lambda: regulated(2.5 * BUCKET),
    "'main'.* custom diagram": _custom,
    "poles as close as those of 'main'": lambda: regulated(controller=Notch(300, 100) * Notch(600, 100)),
    "'crest'.* wraps": lambda: replace(ideal(), stations=_ON_CREST),
    "bunch-by-bunch feedback": lambda: ideal(feedback=Gain(1e9)),
    "bucket 5 has no charge": lambda: replace(ideal(), fill=Fill(np.eye(32)[0] * 0.01, [5])),
    "short-range wake": lambda: ideal(current=0.01, impedances=[Resonator(1e10, 1e3, 1)]),
    "table rings at 415.3.* MHz": lambda: ideal(current=0.3, impedances=[_NO_RESONATOR]),
    "needs a q above 1/2": lambda: ideal(current=0.001, impedances=[Resonator(3e7, 1e2, 0.3)]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_elegant_cannot_express_is_refused_by_name(message, tmp_path):
    with pytest.raises(ValueError, match=message):
        write_elegant(REFUSED[message](), tmp_path / "out", 10, 1 if "short-range" in message else 500)
    assert not (tmp_path / "out").exists()


def test_one_refusal_lists_every_event_and_station(tmp_path):
    events = [Kick(5, 0, 1e-12), Step(0, "main.voltage", 5e5), Ramp(0, "current", 0.1, 5), Trip(0, "main")]
    with pytest.raises(ValueError, match=r"tuner.*Kick\(turn=5.*Step\(turn=0.*Ramp\(.*Trip\("):
        write_elegant(regulated(tuner=PID(1)), tmp_path, 10, 1, events)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"machine": "petra4"}, TypeError, "machine must be a Machine"),
        ({"folder": 3}, TypeError, "path"),
        ({"turns": 0}, ValueError, "turns"),
        ({"particles": 2.5}, ValueError, "particles"),
        ({"events": Kick(0, 0, 1e-12)}, TypeError, "in a list"),
        ({"events": ["kick"]}, TypeError, "each of events"),
        ({"record_every": 0}, ValueError, "record_every"),
        ({"overwrite": "no"}, TypeError, "True or False"),
    ],
)
def test_bad_arguments(changes, error, message, tmp_path):
    with pytest.raises(error, match=message):
        write_elegant(**{"machine": ideal(), "folder": tmp_path, "turns": 5, "particles": 1} | changes)


def test_too_few_particles_for_rfmode_become_enough(tmp_path):
    with pytest.warns(RingloopWarning, match="so it gets 8"):
        write_elegant(ideal(bunches=4), tmp_path, 5, 3)
    assert list(sdds_pages(tmp_path / "beam.sdds"))[0].columns["t"].size == 32


def test_no_part_of_a_machine_is_unknown_to_the_export():
    """A new field must be written or refused, and then be listed here, or it is dropped in silence."""
    known = {
        Machine: "ring fill stations impedances feedback",
        Ring: "energy circumference harmonic_number momentum_compaction energy_loss damping_time "
        "energy_spread particle binomial_exponent",
        Station: "name cavity voltage phase controller generator sample_time tuner anti_windup frequency "
        "custom loop_at damper set_point_table drive_table count",  # Only noise reads the count.
    }
    for model, names in known.items():
        assert {field.name for field in fields(model)} == set(names.split())


def test_points_that_cannot_start_at_rest_get_a_warning(tmp_path):
    with pytest.warns(RingloopWarning, match="decays within the bunch"):
        write_elegant(ideal(current=0.1, impedances=[Resonator(3e8, 3e3, 2)]), tmp_path, 5, 1)


def test_an_export_is_replaced_only_on_request_and_takes_its_output_along(tmp_path):
    write_elegant(regulated(), tmp_path, 5, 1)
    for name in ("particles.sdds", "cavity2.record.sdds", "mine.sdds"):
        (tmp_path / name).write_text("kept")
    with pytest.raises(FileExistsError, match="overwrite"):
        write_elegant(ideal(), tmp_path, 5, 1)
    with pytest.raises(ValueError, match="loop phase"):
        write_elegant(regulated(controller=Gain(1j)), tmp_path, 5, 1, overwrite=True)
    assert (tmp_path / "particles.sdds").exists()
    write_elegant(ideal(), tmp_path, 5, 1, overwrite=True)
    left = {path.name for path in tmp_path.glob("[!.]*")}
    assert left == {"run.ele", "ring.lte", "beam.sdds", "defns.rpn", "export.json", "mine.sdds"}


def test_a_name_stays_in_its_comment(tmp_path):
    station = replace(ideal().stations["main"], name='a"\nARC: DRIF, L=1 é &')
    write_elegant(replace(ideal(), stations=[station]), tmp_path, 5, 1)
    lines = (tmp_path / "ring.lte").read_text(encoding="ascii").splitlines()
    assert [line[0] + line[-1] for line in lines if "DRIF" in line] == ['!"']
    assert settings(tmp_path, "ARC")["L"] == pytest.approx(c * TURN, rel=1e-7)
