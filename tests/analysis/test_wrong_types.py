"""Whatever is given for any argument, the answer is a result or a message of ours."""

import traceback
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pint
import pytest

from ringloop import blocks, systems
from ringloop.blocks import PID, Beam, Delay, LowPass, MeasuredResponse
from ringloop.systems import Diagram, amplitude_phase_margins, plot_root_locus, root_locus

LOOP = 2 * LowPass(1)
STATION = systems.Station("rf", blocks.Cavity(5e8, 3e6, 3e4), 1e6, 1, PID(1))
WRONG = [
    None,
    "x",
    [[1], [2, 3]],
    np.ones((2, 2)),
    {"a": 1},
    PID,
    pint.get_application_registry().Quantity(1, "kg"),
]
RIGID = {"carriers": {"rf": 5e8}, "current": 1, "energy": 1e9, "momentum_compaction": 1e-3, "period": 1e-6}
LINES = {"revolution_frequency": None, "synchrotron_frequency": None}


def diagram():
    return Diagram().add("a", LOOP).input("u", to="a").output("y", of="a")


def remade(block):
    return lambda **changes: replace(block, **changes), {
        f.name: getattr(block, f.name) for f in fields(block)
    }


CALLS = {
    "margins": (systems.margins, {"loop": LOOP}),
    "stability": (systems.stability, {"system": LOOP}),
    "poles": (systems.poles, {"system": LOOP, "count": 1, "closed": False}),
    "sensitivity": (systems.sensitivity, {"loop": LOOP}),
    "grid": (systems.frequency_grid, {"system": LOOP, "span": 1, "step": 0.1}),
    "to_frd": (systems.to_frd, {"system": LOOP, "frequency": [1], "name": "a", "iq": False}),
    "to_ss": (systems.to_ss, {"system": LOOP, "name": "a", "iq": False, "pade": 2}),
    "from_iq": (systems.from_iq, {"system": None}),
    "bandwidth": (systems.closed_loop_bandwidth, {"loop": LOOP}),
    "to_tf": (systems.to_tf, {"system": LOOP, "name": "a", "iq": False}),
    "to_svg": (systems.to_svg, {"diagram": diagram(), "width": 500}),
    "root_locus": (
        root_locus,
        {"system": LOOP, "values": [1], "parameter": None, "count": 1, "closed": False},
    ),
    "amplitude": (
        amplitude_phase_margins,
        {"system": STATION, "name": "rf", "sampled": False, "at": "controller.in"},
    ),
    "response": (LOOP.response, {"frequency": 1}),
    "call": (LOOP, {"s": 1}),
    "discretize": (LOOP.discretize, {"sample_time": 1, "method": "zoh"}),
    "linearize": (LOOP.linearize, {"at": 1}),
    "feedback": (blocks.feedback, {"a": 1, "b": 1}),
    "add": (lambda **k: diagram().add(**k), {"name": "b", "block": 1}),
    "connect": (lambda **k: diagram().connect(**k), {"source": "a", "target": "a", "gain": 1}),
    "input": (lambda **k: diagram().input(**k), {"name": "v", "to": "a", "gain": 1, "value": 1}),
    "output": (lambda **k: diagram().output(**k), {"name": "z", "of": "a", "gain": 1}),
    "transfer": (diagram().transfer, {"input": "u", "output": "y"}),
    "loop": (diagram().loop, {"at": "a"}),
    "rigid": (Beam.rigid, RIGID | {"synchrotron_frequency": 1e3, "damping_time": 1}),
    "Beam": remade(Beam.rigid(**RIGID, synchrotron_frequency=1e3)),
    "MeasuredResponse": remade(MeasuredResponse([1, 2], [1, 1])),
    "AmplitudePhaseLoop": remade(blocks.AmplitudePhaseLoop(1, 1)),
    "Notch": remade(blocks.Notch(1, 1)),
    "FIR": remade(blocks.FIR([1], 1)),
    "PID": remade(PID(1)),
    "Comb": remade(blocks.Comb(1, 0.5, 1)),
    "Quantizer": remade(blocks.Quantizer(8, 1)),
    "Delay": remade(Delay(1)),
}
PLOTS = {
    "bode": (
        systems.bode,
        {"systems": LOOP, "span": 1, "log": None, "real": None, "show_margins": None, "ax": None} | LINES,
    ),
    "nyquist": (systems.nyquist, {"loop": LOOP, "span": 1, "radius": 2, "ax": None}),
    "plot_impedance": (
        systems.plot_impedance,
        {"station": STATION, "span": 1, "part": "real", "sampled": False, "beam_current": 0, "ax": None}
        | LINES,
    ),
    "plot_root_locus": (plot_root_locus, {"locus": root_locus(LOOP, [1]), "ax": None}),
}


@pytest.mark.filterwarnings("ignore:More than 20 figures")
@pytest.mark.parametrize("name", [*CALLS, *(pytest.param(name, marks=pytest.mark.slow) for name in PLOTS)])
def test_a_wrong_argument_is_refused_by_a_check_of_ours(name):
    function, good = (CALLS | PLOTS)[name]
    refused, bare = set(), []
    for argument in good:
        for value in WRONG:
            try:
                function(**good | {argument: value})
            except Exception as error:
                last = traceback.extract_tb(error.__traceback__)[-1]
                is_ours = {"blocks", "systems"} & set(Path(last.filename).parts) and last.line.startswith(
                    "raise"
                )
                refused.add(argument)
                if not (is_ours and isinstance(error, TypeError | ValueError)):
                    bare.append(f"{argument}={value!r}: {error!r}")
    assert bare == [] and refused == set(good)
