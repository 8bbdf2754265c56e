import cmath
import math
import re
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path

import hadron_machines
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ringloop import blocks as b
from ringloop.systems import Diagram, Fill, ImpedanceTable, Machine, Ring, Station, WakeTable, maxiv, petra4
from ringloop.systems.analysis.digital.fixed_point import FixedPoint
from ringloop.systems.studies.blocks import BLOCKS
from ringloop.systems.studies.place import StudyError
from ringloop.systems.studies.study import Run, Study, load_study, save_study
from ringloop.systems.tracking import events as e

RING = Ring(3e9, 60.123456789, 100, 2e-4, 6e5, 8e-3, 1e-3)
SAMPLE = 2 / RING.rf_frequency
CAVITY = b.Cavity(RING.rf_frequency, 1e7, 3e4, 2, -1e4)
MAIN = Station.ideal("main", RING.rf_frequency, 5e7, 1.2)

names = st.one_of(
    st.text(min_size=1, max_size=6),
    st.sampled_from(
        ["a", "a.in", "a.out", "in", "type", "series", "\"'", "\ufeff", "x\r\ny", "<b>$", "\x00"]
    ),
)
positive = st.floats(1e-3, 1e6)
gains = st.one_of(st.floats(-9, 9), st.integers(-9, 9), st.complex_numbers(max_magnitude=9))
times = st.one_of(st.floats(SAMPLE, 1e-5), st.integers(1, 300).map(lambda n: n * SAMPLE))
optional = st.none() | positive
lists = st.lists(gains, min_size=1, max_size=4)
linear = st.one_of(
    st.builds(b.Gain, gains),
    st.builds(b.Delay, times),
    st.builds(b.PID, gains, gains, gains, positive),
    st.builds(b.Comb, gains, st.floats(0, 0.99), times, st.floats(0, SAMPLE)),
    st.builds(b.DoubleComb, gains, st.floats(0, 0.99), times, positive),
    st.builds(b.LowPass, positive, st.integers(1, 4)),
    st.builds(b.HighPass, positive),
    st.builds(b.Notch, positive, positive, st.floats(0, 1), st.booleans()),
    st.builds(b.FIR, lists, st.just(SAMPLE)),
    st.builds(b.TransferFunction, lists, st.just([1, 2j, 3, 4]), st.sampled_from([None, SAMPLE])),
    st.builds(b.Resonator, positive, positive, positive),
    st.builds(b.Cavity, st.floats(1e8, 1e9), positive, positive, st.floats(0, 9), st.floats(-1e5, 1e5)),
)
generators = st.builds(b.Generator, positive, st.floats(-50, 50), optional, optional)
leaves = st.one_of(
    linear,
    generators,
    st.builds(b.Saturation, positive, optional),
    st.builds(b.Quantizer, st.integers(1, 16), positive),
    st.builds(b.Noise, positive, st.integers(0, 2**70)),
    st.builds(b.FeedForward, lists),
    st.just(b.Conjugate()),
    linear.map(lambda block: block.discretize(SAMPLE)),
)
many_ported = st.sampled_from(
    [b.Product(), b.Modulator(), b.PhaseDetector(), b.AmplitudeDetector(), b.TunedCavity(CAVITY)]
)


@st.composite
def diagrams(draw, members):
    """Any topology, with names that may collide between blocks, ports and terminals."""
    diagram, source, target = Diagram(), draw(names), draw(names)
    parts = draw(st.dictionaries(names, members | many_ported, min_size=1, max_size=3))
    diagram.input(source, value=draw(st.none() | gains))
    for name, block in parts.items():
        diagram.add(name, block)
    for name, block in parts.items():
        for port in block.inputs:
            diagram._wire(
                diagram._port(draw(st.sampled_from([*parts])), "outputs"), (name, port), draw(gains)
            )
    first = next(iter(parts))
    return diagram.input(source, to=first, gain=draw(gains)).output(
        target, of=draw(st.sampled_from([*parts]))
    )


any_block = st.recursive(
    leaves,
    lambda inner: st.one_of(
        st.lists(inner, min_size=1, max_size=3).map(lambda parts: b.series(*parts)),
        st.lists(inner, min_size=1, max_size=3).map(lambda parts: b.parallel(*parts)),
        st.builds(b.feedback, inner, inner),
        diagrams(inner),
    ),
    max_leaves=5,
)
fills = st.one_of(
    st.builds(Fill.uniform, st.just(RING), st.sampled_from([1, 4, 100]), st.floats(0, 1)),
    st.builds(Fill.train, st.just(RING), st.integers(1, 30), st.floats(0, 1), st.integers(1, 3)),
    st.lists(st.tuples(st.integers(1, 30), st.sampled_from([[0], [1e-3], [1 / 700, 0]])), max_size=6).map(
        lambda runs: Fill(np.resize([c for n, unit in runs for c in n * unit] or [0], 100), [5])
    ),
    st.lists(st.sampled_from([0, 1e-3, 1 / 700]), min_size=100, max_size=100).map(lambda c: Fill(c, [5])),
)
impedances = st.one_of(
    st.builds(b.Resonator, positive, positive, positive),
    st.builds(WakeTable, st.just([-1e-12, 1e-11 / 3]), st.tuples(positive, positive)),
    st.builds(ImpedanceTable, st.just([0, 1e10 / 3]), st.tuples(gains, gains)),
)


@st.composite
def stations(draw):
    name, harmonic = draw(names.filter(lambda name: name != "main")), draw(st.integers(1, 4))
    cavity = replace(CAVITY, frequency=harmonic * RING.rf_frequency * draw(st.sampled_from([1, 1.0005])))
    voltage, phase, sample_time = draw(positive), draw(st.floats(-6, 6)), draw(st.none() | times)
    kind = draw(st.sampled_from(["active", "active", "passive", "ideal", "custom"]))
    if kind == "passive":
        return Station.passive(name, cavity)
    if kind == "ideal":
        return Station.ideal(name, cavity.frequency, voltage, phase)
    if kind == "custom":
        diagram = Diagram().add("cavity", cavity).add("k", b.Gain(draw(gains)) * b.Delay(1e-6))
        diagram.connect("cavity", "k").connect("k", "cavity", -1e-7).input("I", to="cavity").output(
            "V", "cavity"
        )
        set_point = draw(st.sampled_from([(None, None), (voltage, phase)]))
        return Station.from_diagram(
            name, diagram, *set_point, sample_time, loop_at=draw(st.sampled_from([None, "k"]))
        )
    controller = draw(st.none() | any_block | st.builds(b.AmplitudePhaseLoop, linear, linear))
    generator, tuner = draw(st.none() | generators | linear), draw(st.none() | linear)
    windup = draw(st.floats(0, 1)) if controller is not None and getattr(generator, "limit", None) else 0
    return Station(
        name, cavity, voltage, phase, controller, generator, sample_time, tuner=tuner, anti_windup=windup
    )


def read_back(study, folder):
    save_study(study, folder / "s.toml", overwrite=True)
    return load_study(folder / "s.toml")


@pytest.mark.filterwarnings("ignore::ringloop.blocks.RingloopWarning")
@settings(max_examples=50, suppress_health_check=list(HealthCheck))
@given(stations(), fills, st.lists(impedances, max_size=2), st.none() | any_block, names)
def test_any_machine_reads_back_equal(tmp_path, station, fill, impedances, feedback, title):
    study = Study(Machine(RING, fill, [MAIN, station], impedances, feedback), title=title)
    assert read_back(study, tmp_path) == study


def test_every_built_in_block_reads_back(tmp_path):
    loop = Diagram().add("a", b.Product()).add("a.factor", b.LowPass(1e5)).input("a", to="a")
    loop.input("a", to="a.factor")._wire(("a.factor", "out"), ("a", "factor"), np.complex128(1j))
    examples = [
        *(
            b.FIR([1, 1j], SAMPLE),
            b.PID(1, 2, 3e-9, 1e6, 5),
            b.AmplitudeDetector(),
            b.AmplitudePhaseLoop(1, 2),
        ),
        *(
            CAVITY,
            b.Comb(1, 0.5, 1e-6),
            b.Conjugate(),
            b.Delay(np.float64(1e-7)),
            b.DoubleComb(1, 0.5, 1e-6, 9),
        ),
        *(b.FeedForward([1, 2j]), b.Gain(cmath.rect(1, 1)), b.Generator(1, 7, 1e6, 2), b.HighPass(1e3, 2)),
        *(b.LowPass(1e3), b.Modulator(), b.Noise(1, 3), b.Notch(-1e3, 1e2, 0.1, True), b.PhaseDetector()),
        *(
            b.Product(),
            b.Quantizer(12, 1e6),
            b.Resonator(1e9, 1, 1),
            b.Saturation(1, 2),
            b.TunedCavity(CAVITY),
        ),
        *(b.TransferFunction([1], [1, 2]), b.feedback(2, 3), b.LowPass(1e5).discretize(SAMPLE, "zoh")),
        b.Decimated(b.PID(0, 1e3), 40),
        FixedPoint(b.LowPass(1e6) * b.Delay(3 * SAMPLE), SAMPLE, 18),
        b.VectorSum([CAVITY, b.TunedCavity(CAVITY, [b.MechanicalMode(400, 50, 1e-10, 0.5)])], [1, 1j]),
        b.CoupledCavities([CAVITY, replace(CAVITY, coupling=0)], 0.01),
        b.MultimodeCavity(CAVITY, [replace(CAVITY, detuning=-1e6)]),
        b.TravellingWaveCavity(2e8, 16, 27e3, 0.0946),
        b.GainCurve([1, 2, 3], [1, 1.9, 2.5], [0, 0.1, 0.3]),
    ]
    assert {type(block).__name__ for block in examples} == set(BLOCKS)
    diagram = Diagram().add("nested", loop.output("a", of="a").discretize(SAMPLE)).input("u", to="nested")
    for index, block in enumerate(examples):
        diagram.add(f"b{index}", block)
        for port in block.inputs:
            diagram.connect("u", f"b{index}.{port}")
    station = Station("s", CAVITY, 2e6, 1, diagram.output("y", of="nested"))
    machine = Machine(RING, Fill.uniform(RING, 10, 0.1), [station])
    assert read_back(machine, tmp_path).machine == machine


def test_events_and_the_run_read_back(tmp_path):
    events = [
        *(e.Step(1, "harmonic.kp", 1 + 2j), e.Ramp(2, "current", 0.1, 50), e.Step(3, "main.phase_deg", 50)),
        *(e.OpenLoop(3, "main"), e.CloseLoop(4, "main"), e.Trip(5, "harmonic")),
        *(e.Inject(6, [1, 3], 1e-3, 1e-11, 1e-3), e.Kick(0, -4, 1e-12)),
    ]
    run = Run(
        9, 8, 7, 2, 1, ("main.controller",), (1, 2), (3,), (4, 5), (0,), 60, "double", 1e-12, "equilibrium"
    )
    study = Study(petra4(), events, run, "all")
    assert read_back(study, tmp_path) == study


def test_the_stored_sample_reads_back(tmp_path):
    study = load_study(Path(__file__).parents[1] / "data" / "study-v1.toml")
    assert read_back(study, tmp_path) == study


def test_a_saved_study_is_in_friendly_units(tmp_path):
    save_study(petra4(), tmp_path / "s.toml")
    text = (tmp_path / "s.toml").read_text()
    assert all(
        f'"{words}"' in text for words in ("125 samples", "4 buckets", "1 turn", "46.64 kHz", "200 mA")
    )


def test_a_file_is_kept_unless_it_may_be_overwritten_and_the_save_succeeds(tmp_path):
    @dataclass(frozen=True)
    class Delay(b.Block):
        def equivalent(self):
            return b.Gain(1)

    (path := tmp_path / "s.toml").write_text("mine")
    with pytest.raises(FileExistsError):
        save_study(petra4(), path)
    machine = Machine(RING, Fill.uniform(RING, 10, 0.1), [Station("s", CAVITY, 2e6, 1, 2 * Delay())])
    with pytest.raises(StudyError, match=r"stations\.s\.controller\.series\[1\]: .* not a built-in block"):
        save_study(machine, path, overwrite=True)
    assert path.read_text() == "mine"


def test_trains_and_a_camshaft_are_saved_in_a_few_lines(tmp_path):
    currents = np.zeros(3840)
    currents[(np.arange(0, 3600, 90)[:, None] + np.arange(0, 80, 2)).ravel()] = 0.2 / 1600
    currents[3700] = 4e-3
    machine = replace(petra4(), fill=Fill(currents))
    assert read_back(machine, tmp_path).machine == machine
    assert tomllib.loads((tmp_path / "s.toml").read_text())["fill"]["trains"] == [
        {"start": 0, "bunches": 40, "spacing": 2, "bunch_current": "125 uA", "repeat": 40, "every": 90},
        {"start": 3700, "bunch_current": "4 mA"},
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: save_study("s.toml", petra4()), "the study first"),
        (lambda: save_study(petra4(), 3), "path of a file"),
        (lambda: save_study(petra4(), "s.toml", overwrite="no"), "overwrite"),
        (lambda: load_study(petra4()), "path of a file"),
        (lambda: load_study(__file__, 8), "encoding"),
        (lambda: Study(petra4(), e.Trip(1, "main")), "events"),
        (lambda: Study(petra4(), title=3), "title"),
        (lambda: petra4(comb_gain="8"), "comb_gain"),
        (lambda: maxiv(current=[0.3]), "current"),
    ],
)
def test_a_wrong_type_is_named(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@pytest.mark.parametrize("name", ["PS", "LEAD"])
def test_a_ring_without_radiation_keeps_its_particle(tmp_path, name):
    ring = replace(getattr(hadron_machines, name), binomial_exponent=2.5)
    save_study(Study(machine := hadron_machines.ideal(ring)), path := tmp_path / "ions.toml")
    assert load_study(path).machine == machine
    text = re.sub(r"circumference = .*", f"rf_frequency = {ring.rf_frequency!r}", path.read_text())
    path.write_text(re.sub(r"(?m)^phase = .*", 'phase = "synchronous"', text.split("[run]")[0]))
    study = load_study(path)
    assert study.machine.ring.circumference == pytest.approx(ring.circumference)
    assert study.machine.stations["rf"].phase == pytest.approx(-math.pi / 2)
    period = ring.revolution_frequency / hadron_machines.small_amplitude_frequency(ring, 1e5)
    assert 0 <= study.run.turns - 100 * period < 1000
