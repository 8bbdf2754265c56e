from dataclasses import replace

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

from ringloop.blocks import PID, Comb, Conjugate, Delay, Gain, MeasuredResponse, TransferFunction
from ringloop.systems import Station, bode, margins, nyquist, petra4
from ringloop.systems.plots.loops.bode import plot_impedance

HOSTILE = ["$\\frac{$", 'a "b"\n<b>', "_hidden", "1$ and 2$", "\\$"]
STATION = petra4(comb_gain=6).stations["harmonic"]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line(ax, label):
    (found,) = (curve for curve in ax.lines if curve.get_label().startswith(label))
    return found.get_xydata()


def test_bode_shows_the_top_of_sixty_comb_peaks():
    magnitude, phase = bode(Comb(10, 0.999, 1e-5), (-3.03e6, 2.97e6), revolution_frequency=1e5)
    frequency, decibels = magnitude.lines[0].get_data()
    assert min(decibels[np.rint(frequency / 1e5) == k].max() for k in range(-30, 30)) > 19.9
    assert "MHz" in phase.get_xlabel() and legend(magnitude) == ["revolution lines"]


def test_bode_marks_the_sidebands_and_draws_on_given_axes():
    ax = plt.subplots()[1]
    assert bode(Delay(1e-6), 1.5e5, revolution_frequency=1e5, synchrotron_frequency=600, ax=ax) is ax
    assert {99_400, -100_600, 600} <= {segment[0, 0] for segment in ax.collections[1].get_segments()}


def test_bode_draws_the_mirror_part():
    magnitude, _ = bode(10 + Conjugate(), 1.0)
    assert line(magnitude, "mirror part")[:, 1] == pytest.approx(0)
    assert magnitude.lines[0].get_ydata() == pytest.approx(20)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", [bode, nyquist])
@pytest.mark.parametrize(
    "system",
    [
        Gain(0),
        Delay(1e-6),
        PID(1, ki=1e3),
        PID(1, ki=1e3).discretize(1e-6),
        control.tf([1], [1, 0, 1]),
        TransferFunction([1, 0], [1, 1]),
        (1 + 0.3 * Conjugate()) * PID(0, ki=1) * Delay(0.5),
    ],
)
def test_awkward_blocks_draw_without_a_warning(plot, system):
    ax = np.ravel(plot(system))[0]
    ax.figure.draw_without_rendering()
    assert ax.lines and np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()


def test_nyquist_marks_the_margins():
    ax, found = nyquist(STATION.loop()), margins(STATION.loop())
    assert line(ax, "critical point")[0] == pytest.approx([-1, 0])
    assert line(ax, "gain margin")[0] == pytest.approx([-1 / found.gain, 0])
    assert np.angle(-complex(*line(ax, "phase margin")[0]), deg=True) == pytest.approx(found.phase_deg)
    assert np.hypot(*(line(ax, "above") + [1, 0]).T).min() == pytest.approx(found.modulus, rel=0.02)


def test_nyquist_marks_no_margin_on_an_unstable_loop():
    ax = nyquist(TransferFunction([50], [5, 10.25, 6.25, 1]))
    assert "unstable: 2 poles" in ax.get_title()
    assert not any("margin" in text for text in legend(ax))


def test_impedance_open_against_closed():
    ax = plot_impedance(STATION, 1e6, part="real")
    assert line(ax, "open loop")[:, 1].max() == pytest.approx(6e6, rel=1e-3)
    frequency, values = line(ax, "closed loop").T
    assert values == pytest.approx(STATION.impedance().response(frequency).real)
    passive = plot_impedance(Station.passive("idle", STATION.cavity))
    assert legend(passive) == ["open loop"] and 1e6 < passive.get_xlim()[1] < 1e7
    assert "closed loop (unstable)" in legend(plot_impedance(petra4(kp=2).stations["harmonic"]))


@pytest.mark.filterwarnings("error")
def test_names_stay_plain_text():
    magnitude, _ = bode(dict.fromkeys(HOSTILE, Gain(2)), 1.0)
    ax = plot_impedance(replace(STATION, name="".join(HOSTILE)), 1e5)
    texts = [
        *magnitude.get_legend().get_texts(),
        *ax.findobj(lambda a: isinstance(a, plt.Text) and "hidden" in a.get_text()),
    ]
    for figure in (magnitude.figure, ax.figure):
        figure.draw_without_rendering()
    for text, name in zip(texts, [*HOSTILE, "".join(HOSTILE)], strict=True):
        shown, is_math = text._preprocess_math(text.get_text())
        assert (shown.strip(), is_math) == (name.replace("\n", " "), False)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: bode([]), "one block or more"),
        (lambda: bode(Gain(1), -1), "span is -1"),
        (lambda: nyquist(Gain(1), radius=0.5), "radius"),
        (lambda: plot_impedance(STATION, part="rael"), "'real'"),
        (lambda: plot_impedance(Station.ideal("rf", 5e8, 1e6, 1)), "no impedance"),
    ],
)
def test_bad_input(work, message):
    with pytest.raises(ValueError, match=message):
        work()


def test_bode_of_a_sampled_loop_does_not_wind_out_to_the_nyquist_frequency():
    loop = replace(petra4().stations["main"], controller=PID(2) * Delay(400e-9)).loop(sampled=True)
    frequency = bode(loop, log=False)[0].lines[0].get_xdata()
    assert abs(margins(loop).gain_frequency) < frequency.max() < 2 / 400e-9


def test_bode_between_real_signals_is_not_6_db_low():
    real, lag = (1 + Conjugate()) / 2, TransferFunction([10], [1, 1])
    for block, keywords in ((real * lag, {}), (real * lag * real, {}), (lag * real, {"real": True})):
        (curve,) = bode(block, **keywords)[0].lines
        frequency, decibels = curve.get_data()
        assert decibels == pytest.approx(20 * np.log10(abs(lag.response(frequency))))
    assert bode(real * lag)[1].get_xscale() == "log"
    assert "mirror part" in legend(bode(real * lag, real=False)[0])


def test_bode_of_a_comb_loop_shows_the_tooth_that_sets_the_margins():
    found = margins(STATION.loop())
    whole, _ = bode(STATION.loop(), revolution_frequency=1 / 7.6853e-6)
    tooth = whole.figure.axes[1]
    low, high = tooth.get_xlim()
    assert low < 3 / 7.6853e-6 < found.phase_frequency < found.gain_frequency < high < low + 30e3
    assert whole.get_xlim()[1] > found.gain_crossings.max()
    assert line(tooth, "phase margin")[0] == pytest.approx([found.phase_frequency, 0], abs=1e-6)
    assert line(tooth, "gain margin")[0, 1] == pytest.approx(-20 * np.log10(found.gain))
    assert (
        len(bode(STATION.loop(), 1e6)[0].figure.axes) == len(bode(PID(1, 1) * Delay(1))[0].figure.axes) == 2
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("frequency", [np.linspace(-3, 3, 600), np.geomspace(1e-3, 3, 300)])
def test_a_sweep_lies_over_its_model_within_its_band(frequency):
    model = PID(1, ki=1) * TransferFunction([2], [1, 1]) * Delay(0.2)
    loops = {"data": MeasuredResponse(frequency, model.response(frequency)), "model": model}
    magnitude, _ = bode(loops, 5.0)
    assert line(magnitude, "data")[:, 0][np.isfinite(line(magnitude, "data")[:, 0])] == pytest.approx(
        frequency
    )
    assert np.nanmax(line(magnitude, "model")[:, 0]) == pytest.approx(5)
    assert bode(loops, show_margins=True)[0].get_xlim()[1] == pytest.approx(3)
    ax = nyquist(loops)
    assert ax.get_title() == "data: closed loop stable\nmodel: closed loop stable"
    assert line(ax, "gain margin")[0, 0] == pytest.approx(-1 / margins(model).gain, rel=1e-3)


@pytest.mark.parametrize("real", [None, True])
def test_with_a_mirror_part_the_margins_are_marked_on_a_curve(real):
    loop = (2 + (0.8 + 0.5j) * Conjugate()) * TransferFunction([1], [1, 1 - 1j]) * Delay(0.3)
    magnitude, phase = bode(loop, show_margins=True, real=real)
    marks = [magnitude.lines[-2:], phase.lines[-2:]]
    assert [mark.get_label()[:5] for mark in marks[0]] == ["gain ", "phase"]
    for ax, own, tolerance in zip((magnitude, phase), marks, (0.1, 6), strict=True):
        for frequency, value in (mark.get_xydata()[0] for mark in own):
            # The grid steps by 10% of the response, which is 6°, and the phase has a gap at ±180°.
            curves = [curve.get_xydata() for curve in ax.lines[:2]]
            drawn = [np.interp(frequency, x, abs(y)) for x, y in (c[np.isfinite(c[:, 1])].T for c in curves)]
            assert min(abs(np.array(drawn) - abs(value))) < tolerance


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_in_a_grid_the_plots_keep_their_size_and_their_legends_stay_within_it():
    figure, axes = plt.subplots(2, 3, figsize=(11, 7), layout="constrained")
    bode(STATION.loop(), 5e5, revolution_frequency=130e3, ax=axes[:, 0])
    nyquist(STATION.loop(), 5e5, ax=axes[0, 1])
    plot_impedance(STATION, 5e5, revolution_frequency=130e3, synchrotron_frequency=600, ax=axes[1, 1])
    figure.draw_without_rendering()
    for ax in axes[0, 0], *axes[:, 1]:
        assert ax.bbox.width > figure.bbox.width / 4 and ax.bbox.height > figure.bbox.height / 4
        assert ax.get_legend().get_window_extent().x1 <= ax.bbox.x1
    assert axes[0, 1].title.get_window_extent().y0 > axes[0, 1].get_legend().get_window_extent().y1
