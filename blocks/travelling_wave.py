"""A travelling-wave cavity, as a sum of poles."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Annotated, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .cavity import Cavity, CavityBlock, Coupler
from .core import checks
from .core.arrays import Complex
from .core.block import Ports
from .core.checks import Hertz, Metres, Ratio, Unit
from .core.netlist import Netlist, Part

_LIGHT = 299_792_458
_POLES = -6 + 0.8j * 2 * math.pi * np.arange(-8, 9)
"""Times the filling time T. Evenly spaced poles make a Fourier series of a wake, whose period here is 1.25 T.
Their decay leaves exp(-7.5) of its first echo, and more would only make the terms cancel more."""
_FITTED = np.linspace(-400, 400, 4000)
"""The values of x at which the poles are fitted. Beyond them, both responses are under 0.5% of their peak."""
_MATCHED = 1e9
"""A matched line has no wall losses, as a standing-wave cavity of so high a coupling has none."""


@dataclass(frozen=True)
class TravellingWaveCavity(CavityBlock):
    """A backward-wave structure without losses that ends in a load, as at the SPS.

    It fills in T = (l/v_g)(1 + v_g/c). With x = 2π (f - f_r) T and R = R2 l²/8, the beam meets

        Z = R [(sin(x/2)/(x/2))² - 2i (x - sin x)/x²],

    which is a triangular wake of length T. The generator meets the moving average R (1 - exp(-ix))/(ix), and
    its current I stands for the forward power R |I|²/8. So on tune |V|² = R2 l² P. What the beam leaves of
    that power goes to the load, and results call it reflected.

    Every view uses 17 poles for both responses, which are exact on tune. They miss Z by at most 0.2% of its
    peak. They miss the generator's response by 0.2% of its peak within 2/T of the resonance, by 0.6% within
    4/T, and by 3.5% beyond.

    Parameters
    ----------
    frequency
        The carrier in Hz.
    length
        l in m. For several cavities in one block, multiply the series impedance and not the length.
    series_impedance
        R2 in ohm/m².
    group_velocity
        v_g as a share of c.
    detuning
        f_r less the carrier, in Hz.
    """

    frequency: Hertz
    length: Metres
    series_impedance: Annotated[float, Unit("ohm/m^2")]
    group_velocity: Ratio
    detuning: Hertz = 0
    pole_error: ClassVar[float] = 0.035

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        numbers = {name: getattr(self, name) for name in ("length", "series_impedance", "group_velocity")}
        checks.positive("TravellingWaveCavity", frequency=self.frequency, **numbers)
        checks.real("TravellingWaveCavity", detuning=self.detuning)
        if self.group_velocity >= 1:
            raise ValueError(
                f"TravellingWaveCavity: group_velocity is {self.group_velocity:g}; give it as a share of the "
                "speed of light, such as 0.0946."
            )
        if abs(self.detuning) + _POLES.imag.max() / (2 * math.pi * self.filling_time) >= self.frequency / 2:
            raise ValueError(
                f"TravellingWaveCavity: with a filling time of {self.filling_time:.3g} s and a detuning of "
                f"{self.detuning:g} Hz, its band is not narrow about the carrier. Give the length in m, and "
                "as the detuning the resonance minus the carrier."
            )

    @property
    def filling_time(self) -> float:
        """T = (l/v_g)(1 + v_g/c), in s."""
        return self.length / (self.group_velocity * _LIGHT) * (1 + self.group_velocity)

    @cached_property
    def lumped(self) -> Cavity:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The cavity without wall losses that has the same peak R2 l²/8, power on tune, and slope of Z."""
        peak, quality = self.series_impedance * self.length**2 / 8, math.pi * self.filling_time / 3
        quality *= self.frequency + self.detuning
        return Cavity(
            self.frequency, peak * (1 + _MATCHED), quality * (1 + _MATCHED), _MATCHED, self.detuning
        )

    @property
    def inputs(self) -> tuple[str, ...]:
        """The generator's and the beam's current, in A."""
        return ("in", "beam")

    def closed_form(self, offset: ArrayLike) -> tuple[Complex, Complex]:
        """The exact responses that the poles stand for.

        Parameters
        ----------
        offset
            Frequencies from the carrier, in Hz.

        Returns
        -------
        generator, beam
            The voltage for each current, in ohm.
        """
        hertz = checks.array("closed_form", "offset", offset, "Hz", real=True) - self.detuning
        generator, beam = _exact(2 * math.pi * hertz * self.filling_time)
        return self.loaded_impedance * generator, self.loaded_impedance * beam

    def build_ports(self, net: Netlist, sources: Ports) -> Ports:
        """Add the poles to `net`, fed from the nodes `sources`, and return the voltage's node."""
        poles = _POLES / self.filling_time + 2j * math.pi * self.detuning
        generator, beam = (part * self.loaded_impedance / self.filling_time for part in _residues())
        voltages = []
        for k, pole in enumerate(poles):
            drive = net.node((sources["in"], generator[k]), (sources["beam"], beam[k]))
            voltages.append(voltage := net.pole(drive, pole))
            net.parts.append(Part(self.lumped, {"drive": drive, "voltage": voltage, "probe": voltage}))
        coupler = Coupler(self, generator, beam, None, np.zeros(poles.size))
        net.parts.append(Part(coupler, {str(k): voltage for k, voltage in enumerate(voltages)}))
        return {"out": net.node(*[(voltage, 1) for voltage in voltages])}


def _exact(x: ArrayLike) -> tuple[Complex, Complex]:
    """The generator's and the beam's response over their peak."""
    from scipy.special import spherical_jn

    half = np.asarray(x) / 2
    # In spherical Bessel functions, nothing cancels near x = 0.
    mean, moment = (spherical_jn(order, abs(half)) for order in (0, 1))
    return mean * np.exp(-1j * half), (mean + 1j * np.sign(half) * moment) * np.exp(-1j * half)


@cache
def _residues() -> tuple[Complex, Complex]:
    """Those of `_POLES` for the two `_exact` responses, by least squares.

    The peak is kept exactly, and so is the start of the wake, on which a bunch's loss to itself depends.
    """
    terms, kept = 1 / (1j * _FITTED[:, None] - _POLES), np.array([-1 / _POLES, np.ones(_POLES.size)])
    free = np.linalg.svd(kept)[2][2:].conj().T
    weights = 1 / (1 + (_FITTED / 15) ** 2) + 0.02  # Loops and beams have most of their signal near the peak.

    def fitted(values: Complex, start: float) -> Complex:
        fixed = np.linalg.lstsq(kept, np.array([1, start], complex))[0]
        return (
            fixed
            + free @ np.linalg.lstsq(terms @ free * weights[:, None], (values - terms @ fixed) * weights)[0]
        )

    generator, beam = _exact(_FITTED)
    return fitted(generator, 1), fitted(beam, 2)
