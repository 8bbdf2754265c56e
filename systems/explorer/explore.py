"""`explore`, which checks its arguments and loads the widget libraries only when it is called."""

from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ...blocks import Block
from ...blocks.core import checks
from ...blocks.core.block import BlockLike, is_block_like, single_ported
from ..design.follow import Follow
from ..design.tuning.knobs import Free
from ..machine.machine import Machine
from ..machine.parameters import stations_of
from ..machine.station.station import Station
from ..studies.study import Study
from .subject import Model, subject_of

if TYPE_CHECKING:
    from .widget import Explorer

_LIBRARIES = ("anywidget", "ipywidgets", "plotly")


def explore(
    machine: Machine | Study | Station | Callable[..., Any],
    free: Free = None,
    *,
    measured: "BlockLike | Mapping[str, BlockLike] | None" = None,
    follow: Follow = None,
) -> "Explorer":
    """A notebook widget with a slider for each free parameter, and plots and verdicts that follow them.

    The Bode and Nyquist plots, the closed-loop impedance and the margins follow at once. For a machine, the
    verdict of `check`, the growth rates, the bunch length and the powers follow in the background. Whatever
    belongs to older settings is faded, and its verdict is hidden. It needs the extra `explore`.

    Parameters
    ----------
    machine : Machine, Study, Station or function
        A study can be saved back into its file. A function takes the sliders' values by name, and returns a
        loop gain as a block, a station or a machine.
    free : str, list of str, or dict, optional
        The parameters, named as for `tune`; or their (low, high) in SI units by name. By default they are
        each loop's gains and phase, or with no controller the detunings and the current. For a function,
        they are its arguments that have a number as their default.
    measured : MeasuredResponse, or dict of them by station, optional
        A sweep of the loop gain, to lie over the model.
    follow : dict, optional
        A machine's settings that are worked out again as the sliders move, as for `settled`.

    Returns
    -------
    Explorer
        An ipywidgets box. `values` has the settings by name in SI units, and can be set. `machine` is the
        machine at those, and `verdict` is None until theirs is known, which `wait()` waits for. `pin()`,
        `reset()` and `save(path)` do what the buttons do.

    Raises
    ------
    ImportError
        If the extra is not installed.
    """
    study = machine if isinstance(machine, Study) else None
    subject = subject_of(machine.machine if isinstance(machine, Study) else machine, free, follow)
    sweeps = _sweeps(measured, subject.build(subject.start))
    if missing := [name for name in _LIBRARIES if find_spec(name) is None]:
        raise ImportError(
            f'explore needs {", ".join(missing)}. Install the extra with: pip install "ringloop[explore]", '
            "and start Jupyter again."
        )
    from .widget import Explorer

    return Explorer(subject, sweeps, study)


def _sweeps(measured: object, model: Model) -> dict[str, Block]:
    """The sweeps by the name of their station, which for a lone loop gain is empty."""
    if measured is None:
        return {}
    stations = (
        [""] if isinstance(model, Block) else [n for n, s in stations_of(model).items() if s.has_feedback]
    )
    if not stations:
        raise ValueError("explore: there is no loop for a sweep to lie over. Leave out measured.")
    if not isinstance(measured, Mapping) and len(stations) != 1:
        raise ValueError(
            f"explore: say which station was measured, as in measured={{name: sweep}}, of {stations}."
        )
    sweeps = dict(measured) if isinstance(measured, Mapping) else {stations[0]: measured}
    for name, sweep in sweeps.items():
        checks.one_of("explore", "measured station", name, stations)
        if not is_block_like(sweep) or not single_ported(sweep).netlist().has_sweeps:
            raise TypeError(
                f"explore: measured is {checks.described(sweep)}. Give a MeasuredResponse of the loop gain."
            )
    return {name: single_ported(sweep) for name, sweep in sweeps.items()}
