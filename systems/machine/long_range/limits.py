"""Whether the errors of a table's pole fit could change the beam's growth rates, said in sentences."""

import math

import numpy as np

from ....blocks.core.arrays import Complex, Real
from ...display.tables import quantity
from ..machine import Machine
from ..scales import bucket_frequency, time_scale
from ..tables import WakeTable
from .table_fit import TableFit

_NEGLIGIBLE_RATE = 0.02
"""Over the `time_scale`. A flat potential may make a rate five times the estimate, and so 10%."""
_UNSEEN_HEIGHT = 10
"""A peak that the table does not pin down is judged as if it were this many times the fitted one."""


def limits_of(fit: TableFit, machine: Machine) -> list[str]:
    """The sentences of `wake_limits` for the `fit` of one of the `machine`'s tables."""
    table, sentences, (poles, residues) = fit.source, [], fit.unresolved
    rates = relative_rates(machine, poles, _UNSEEN_HEIGHT * residues)
    if count := int((rates > 1).sum()):
        where = quantity(poles[rates.argmax()].imag / (2 * math.pi), "Hz", 6)
        where += f" (and at {count - 1} more)" * (count > 1)
        if isinstance(table, WakeTable):
            sentences.append(
                f"{table!r} is cut off while it rings at {where}, so the wake that later bunches meet is not "
                "known. Extend the table until the wake has died out, or give that mode as a Resonator."
            )
        else:
            sentences.append(
                f"The rows of {table!r} do not resolve its peak at {where}, so the peak's height is not "
                "known. Add rows within its width, or give that mode as a Resonator."
            )
    rates = fit.unexplained * _relative_rate_per_ohm(machine, 2 * np.pi * fit.frequency)
    if rates[worst := rates.argmax()] > 1:
        causes = (
            "noise, an echo, or more modes than the fit takes"
            if isinstance(table, WakeTable)
            else "noise, too few rows, the transform of a wake that was cut off, or an imaginary part that "
            "is missing or has the other sign"
        )
        sentences.append(
            f"Stable poles miss {quantity(fit.error[worst], 'Ω', 2)} of {table!r} near "
            f"{quantity(fit.frequency[worst], 'Hz')}, which does not reach later bunches here. The cause may "
            f"be {causes}: see plot_table_fit. Mend the table, or give its modes as Resonators."
        )
    return sentences


def relative_rates(machine: Machine, poles: Complex, residues: Complex) -> Real:
    """About how fast each wake term makes the beam grow through later bunches, over what is negligible.

    Above 1, a term matters. The `poles` are in 1/s and the `residues` in V/C, all of the shape (terms,).
    """
    spacing = machine.fill.least_spacing / machine.ring.rf_frequency
    advance = np.real(poles) * spacing
    # The peak impedance of a term, summed over the later bunches alone.
    heights = abs(residues) / 2 * spacing * np.exp(advance) / -np.expm1(advance)
    return heights * _relative_rate_per_ohm(machine, np.hypot(np.real(poles), np.imag(poles)))


def _relative_rate_per_ohm(machine: Machine, omega: Real) -> Real:
    """About how fast one ohm at `omega` in rad/s makes the beam grow, over the negligible rate.

    The rate is |η| I0 ω / (2 E T0 ω_s), the coupled-bunch rate of Li et al., for the steepest slope of the
    main voltage. 1/(1 + 2ω²σ²) follows the form factor of whichever azimuthal mode couples most strongly at
    ω.
    """
    ring, synchrotron = machine.ring, bucket_frequency(machine)
    response = abs(ring.energy_slip) / (ring.energy_voltage * ring.revolution_period)
    length = abs(ring.energy_slip) * ring.energy_spread / synchrotron
    rate = response * machine.fill.current * omega / (2 * synchrotron) / (1 + 2 * (omega * length) ** 2)
    return rate * time_scale(machine) / _NEGLIGIBLE_RATE
