import math
from dataclasses import replace

import control
import numpy as np
import pytest
from random_diagrams import random_diagram

from ringloop.blocks import (
    PID,
    Cavity,
    Comb,
    Conjugate,
    Delay,
    Gain,
    RingloopWarning,
    TransferFunction,
    as_block,
    series,
)
from ringloop.systems import Diagram, margins, petra4, to_frd, to_ss, to_tf
from ringloop.systems.analysis.margins.grid import frequency_grid
from ringloop.systems.display.tables import Table, quantity

FREQUENCY = np.array([-0.7, -0.1, 0.03, 0.4])


def direct_and_mirror(system, frequency):
    """Both parts of a python-control system on I and Q."""
    points = np.exp(2j * math.pi * frequency * system.dt) if system.dt else 2j * math.pi * frequency
    (ii, iq), (qi, qq) = system(points)
    return (ii + qq + 1j * (qi - iq)) / 2, (ii - qq + 1j * (qi + iq)) / 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("convert", "sampled"), [(to_ss, False), (to_ss, True), (to_tf, False)])
@pytest.mark.parametrize("seed", range(6))
def test_no_imaginary_or_mirror_part_is_dropped(seed, sampled, convert):
    block = random_diagram(seed, delays=sampled, mirror=seed % 2 == 0).diagram
    block = block.discretize(0.25) if sampled else block
    direct, mirror = direct_and_mirror(convert(block), FREQUENCY)
    assert direct == pytest.approx(block.response(FREQUENCY), rel=1e-5)
    assert mirror == pytest.approx(block.mirror_response(FREQUENCY), rel=1e-5, abs=1e-7)


@pytest.mark.filterwarnings("error")
def test_a_sampled_station_as_tf():
    loop, frequency = petra4().stations["harmonic"].loop(sampled=True), 1e6 * FREQUENCY
    assert direct_and_mirror(to_tf(loop), frequency)[0] == pytest.approx(loop.response(frequency))


def test_polynomials_that_lose_the_response_are_reported():
    with pytest.warns(RingloopWarning, match="to_ss"):
        to_tf(series(*[TransferFunction([1], [1, 1])] * 6).discretize(1e-3))


def test_a_real_block_stays_single_and_exact():
    system = to_tf(PID(2, ki=3, kd=0.5), name="my.pid")
    assert (system.name, system.dt) == ("my_pid", 0)
    assert system.num[0][0] == pytest.approx([0.5, 2, 3]) and system.den[0][0] == pytest.approx([1, 0])
    assert to_tf(TransferFunction([1], [1, 3, 3, 1])).num[0][0] == pytest.approx([1])
    assert to_ss(Gain(2)).dcgain() == 2 and to_tf(Gain(0)).dcgain() == 0
    assert to_ss(Gain(2), iq=True).input_labels == ["in_I", "in_Q"]


def test_a_cavity_on_i_and_q():
    cavity = Cavity(1.5e9, 36e6, 17_000, 5, 46e3)
    assert np.sort_complex(to_ss(cavity).poles()) == pytest.approx([cavity.pole.conjugate(), cavity.pole])


def test_a_system_with_several_ports_comes_back_the_same():
    original = control.ss([[-1, 2], [0, -3]], np.eye(2), [[1, 1]], [[0, 2]], inputs=["a", "b"], outputs=["y"])
    for convert in (to_ss, to_tf):
        assert convert(as_block(original))(1j) == pytest.approx(original(1j))
        assert convert(original).input_labels == ["a", "b"]


def test_the_frd_of_a_comb_loop_gives_python_control_the_right_margins():
    station = petra4(comb_gain=6).stations["main"]
    loop = replace(station, cavity=replace(station.cavity, detuning=0)).loop()
    gain, phase, *_ = control.stability_margins(data := to_frd(loop, name="main"))
    assert (gain, abs(phase)) == pytest.approx((margins(loop).gain, margins(loop).phase_deg), rel=1e-3)
    assert data.name == "main" and data.omega.min() > 0


def test_an_frd_has_both_sidebands_or_both_quadratures():
    block = TransferFunction([1], [1, 1 - 2j]) * Delay(1)
    data = to_frd(block)
    assert data.omega.min() < 0
    assert data.frdata[0, 0] == pytest.approx(np.exp(-1j * data.omega) / (1j * data.omega + 1 - 2j))
    assert to_frd(Conjugate(), [1.0]).frdata[..., 0] == pytest.approx(np.diag([1, -1]))


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: to_tf(Delay(1)), "to_frd"),
        (lambda: to_ss(PID(1, kd=1)), "derivative_cutoff"),
        (lambda: to_ss(Delay(1).discretize(1e-5)), "100000 states"),
        (lambda: to_frd(PID(1, ki=1), [0, 1]), "pole at 0 Hz"),
        (lambda: to_ss(Diagram().add("a", 0.5).connect("a", "a")), "no input"),
        (lambda: frequency_grid(Delay(1), 1e9), "narrower span"),
        (lambda: frequency_grid(Delay(1), (2, 1)), "lowest, highest"),
    ],
)
def test_refusals_name_the_mend(work, message):
    with pytest.raises(ValueError, match=message):
        work()


@pytest.mark.parametrize("alpha", [0.5, 31 / 32, 0.99999])
def test_the_grid_reaches_the_top_of_every_comb_peak(alpha):
    comb = Comb(8, alpha, 1e-5)
    frequency = frequency_grid(comb, (-3.03e6, 2.97e6))
    lines, size = np.rint(frequency / 1e5), abs(comb.response(frequency))
    assert min(size[lines == line].max() for line in range(-30, 30)) > 7.98
    assert frequency.size < 30_000 and (np.diff(frequency) > 0).all()


def test_tables_keep_text_plain():
    table = Table("<b>", ("a\nb", "c"), [('"<i>"', 1 / 3)], "&")
    assert "<b>" not in table.html() and "<i>" not in table.html() and "&lt;b&gt;" in table.html()
    assert table.text().splitlines() == ["<b>", "  a b    c", '  "<i>"  0.3333', "&"]
    assert [quantity(v, "s") for v in (0, 9.9999e-7, math.inf)] == ["0 s", "1 µs", "inf s"]
