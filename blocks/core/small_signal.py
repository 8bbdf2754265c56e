"""What every block tells of its answer to small signals."""

import inspect
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks, formulas
from .arrays import Array, Complex
from .evaluation import split_mirror
from .linear_form import LinearForm, linear_form
from .netlist import Netlist
from .realization import Realization, total_delay
from .steady import small_signal
from .sweeps import NeedsModel
from .zeros_and_poles import all_poles, all_zeros, as_ratio, filter_coefficients

_LARGEST_FORMULA = 12  # states and delay lines of a circuit that is multiplied out for display


class _FieldWithoutDefault:
    """Hides an inherited method from the class, and gives way to the attribute of an instance."""

    def __get__(self, instance: object, owner: type) -> None:
        raise AttributeError


class SmallSignal:
    """The methods of `Block` that follow from its netlist, once that is linearised."""

    def __init_subclass__(cls, **keywords: object) -> None:
        # A dataclass would take an inherited method for the default of a field of that name, such as `poles`.
        super().__init_subclass__(**keywords)
        for name in inspect.get_annotations(cls).keys() & {"poles", "zeros", "dcgain"} - vars(cls).keys():
            setattr(cls, name, _FieldWithoutDefault())

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the input ports."""
        return ("in",)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the output ports."""
        return ("out",)

    @property
    def optional_inputs(self) -> tuple[str, ...]:
        """The input ports that a diagram may leave unconnected, and so at zero."""
        return ()

    def netlist(self) -> Netlist:
        """The block alone, as a netlist."""
        raise NotImplementedError

    def resting_inputs(self) -> dict[str, complex]:
        """The constant inputs, by port, at which a nonlinear block is linearised by default."""
        return {}

    @cached_property
    def linear_form(self) -> LinearForm:
        """The small-signal matrices, and any measured sweeps that they are closed through."""
        return linear_form(small_signal(self.netlist(), self.resting_inputs()))

    @property
    def realization(self) -> Realization:
        """The small-signal matrices. A block with a measured sweep in it has none."""
        form = self.linear_form
        if form.sweeps:
            raise NeedsModel
        return form.model

    def __call__(self, s: ArrayLike) -> Any:
        """The value at complex s in 1/s, or at z once the block is discrete, shaped as by `response`."""
        points, form = self._points("s", s, "1/s") + 0j, self.linear_form
        if (time := form.model.sample_time) is not None:
            points = np.log(np.where(points == 0, np.finfo(float).tiny, points)) / time
        return self._parts(form, points)[0]

    def response(self, frequency: ArrayLike) -> Any:
        """The response at s = 2πi frequency. With a mirror part, this is the direct part alone.

        Parameters
        ----------
        frequency : number or array
            Offsets from the carrier in Hz, of either sign.

        Returns
        -------
        complex or array
            Output over input, with the shape of `frequency`. A block with several ports adds two axes,
            (outputs, inputs). It is infinite at a pole, and the limit where a zero cancels the pole.
        """
        return self._parts(self.linear_form, 2j * np.pi * self._points("frequency", frequency, "Hz"))[0]

    def mirror_response(self, frequency: ArrayLike) -> Any:
        """The mirror part, in y(f) = response(f) u(f) + mirror_response(f) conj(u(-f)).

        Parameters
        ----------
        frequency : number or array
            Offsets from the carrier in Hz, of either sign.

        Returns
        -------
        complex or array
            Shaped as by `response`. It is zero for a block that treats I and Q alike.
        """
        return self._parts(self.linear_form, 2j * np.pi * self._points("frequency", frequency, "Hz"))[1]

    def real_response(self, frequency: ArrayLike) -> Any:
        """The response to a real signal, such as a phase: `response` plus `mirror_response`.

        Parameters
        ----------
        frequency : number or array
            In Hz.

        Returns
        -------
        complex or array
            Shaped as by `response`.
        """
        s = 2j * np.pi * self._points("frequency", frequency, "Hz")
        return sum(self._parts(self.linear_form, s))

    def dcgain(self) -> Any:
        """The gain for a constant signal, which for an envelope is the carrier itself.

        Returns
        -------
        float, complex or array
            The response at 0 Hz: infinite with an integrator, and a matrix (outputs, inputs) with several
            ports. If the output is a real signal, it is the gain from a real input.

        Raises
        ------
        ValueError
            If a mirror part makes the gain depend on the phase of the input.
        """
        self._require_one_response("dcgain")
        gain = self.real_response(0.0)
        return gain if np.imag(gain).any() else np.real(gain)

    def poles(self) -> Complex:
        """All poles between the inputs and the outputs, for a block that has finitely many.

        Returns
        -------
        array of shape (poles,)
            As s in 1/s, or as z for a z-domain block, the least damped first. A pole that a zero cancels is
            listed. With a mirror part they are those of the real system on I and Q.

        Raises
        ------
        ValueError
            If a delay sits in a loop of an s-domain block. `ringloop.systems.poles` takes any block.
        """
        self._require_ports()
        self.realization.require_one_rate("list of all poles")
        return all_poles(type(self).__name__, self.realization.visible)

    def zeros(self) -> Complex:
        """All zeros of a block with one input and one output. A delay in series adds none.

        Returns
        -------
        array of shape (zeros,)
            As s in 1/s, or as z for a z-domain block. If the output is a real signal, they are those from a
            real input.

        Raises
        ------
        ValueError
            If paths of different delay make them endless, or with several ports or a mirror part.
        """
        self._require_one_response("zeros")
        system, name = self.realization, type(self).__name__
        system.require_one_rate("zeros")
        if len(self.inputs) != 1 or len(self.outputs) != 1:
            raise ValueError(f"{name} has several ports. Choose one of each with .transfer(input, output).")
        return all_zeros(name, replace(system, b=system.b[:, :1], c=system.c[:1], d=system.d[:1, :1]).visible)

    def coefficients(self) -> tuple[Array, Array]:
        """The filter coefficients of a z-domain block, as `scipy.signal.lfilter` takes them.

        Returns
        -------
        b, a : flat arrays
            The response is Σ b[k] z⁻ᵏ / Σ a[k] z⁻ᵏ, with a[0] = 1.

        Raises
        ------
        ValueError
            If the block has an s-domain part, a mirror part or several ports.
        """
        system, name = self.realization, type(self).__name__
        system.require_one_rate("filter coefficients")
        if system.sample_time is None and system.order.size:
            raise ValueError(f"{name} is not wholly in the z-domain. Call .discretize(sample_time) first.")
        if system.iq or system.d.shape != (1, 1):
            raise ValueError(
                f"{name} has a mirror part or several ports, which one pair (b, a) cannot describe. "
                "Use .response and .mirror_response."
            )
        return filter_coefficients(system, system.sample_time or 1.0)

    def _points(self, name: str, values: ArrayLike, unit: str) -> Array:
        points = checks.array(type(self).__name__, name, values, unit, finite=False)
        if not np.isfinite(points).all():
            raise ValueError(f"{type(self).__name__}: a frequency is NaN or infinite; give finite numbers.")
        return points

    def _parts(self, form: LinearForm, s: Array) -> list[Any]:
        self._require_ports()
        parts = split_mirror(form.matrix(s), form.model.iq)
        return [part[..., 0, 0][()] if part.shape[-2:] == (1, 1) else part for part in parts]

    def _require_ports(self) -> None:
        if not (self.inputs and self.outputs):
            raise ValueError(
                f"{type(self).__name__} has no input or no output, and so no response. Name them with "
                ".input and .output, or use .transfer(input, output) or .loop(at) with the names of blocks."
            )

    def _require_one_response(self, method: str) -> None:
        self._require_ports()
        form = self.linear_form
        if form.model.iq and not form.has_real_output:
            raise ValueError(
                f"{type(self).__name__} has a mirror part, so I and Q differ in their {method}. Use "
                f".response and .mirror_response, or to_ss(block), which acts on I and Q."
            )

    def _formula(self) -> str:
        """The transfer function in LaTeX, multiplied out. Blocks that know a plainer form give that."""
        name, net = type(self).__name__, self.netlist()
        if net.steps or len(net.elements) > 100 * _LARGEST_FORMULA:
            raise formulas.NoFormula
        system = self.realization.visible
        if system.iq or system.hold_periods or system.d.shape != (1, 1) or len(system.a) > _LARGEST_FORMULA:
            raise formulas.NoFormula
        if system.sample_time:
            b, a = (formulas.polynomial(part.tolist(), "z", rising=True) for part in self.coefficients())
            return formulas.fraction(b, a)
        if total_delay(system):
            raise formulas.NoFormula
        return formulas.fraction(
            *(formulas.polynomial(part.tolist(), "s") for part in as_ratio(name, system))
        )

    def _repr_latex_(self) -> str | None:
        try:
            return rf"$\displaystyle {self._formula()}$"
        except (formulas.NoFormula, ValueError, NotImplementedError):
            return None  # the notebook then shows the block's repr
