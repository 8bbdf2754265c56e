"""Delays as Padé approximants, for codes that know only rational systems."""

from dataclasses import replace

import numpy as np

from ...blocks.core.netlist import Lag, Netlist
from ...blocks.core.rational import build_ratio

HIGHEST_ORDER = 60
"""scipy finds the roots of Bessel polynomials to rounding up to about this degree."""


def with_pade(net: Netlist, order: int) -> Netlist:
    """The netlist with the all-pass θ(-sT/2) / θ(sT/2) in place of each delay exp(-sT).

    θ is the reverse Bessel polynomial of degree `order`, which makes this the Padé approximant of that order.
    It is built as a chain of second-order sections, as one polynomial of high degree would lose its roots.
    """
    from scipy.signal import besselap

    roots = 2 * besselap(order, norm="delay")[1]
    is_real = abs(roots.imag) < 1e-9 * abs(roots)
    sections = [[root.real] for root in roots[is_real]]
    sections += [[root, root.conjugate()] for root in roots[~is_real & (roots.imag > 0)]]
    result = replace(net.copy(), elements=[e for e in net.elements if not isinstance(e, Lag)], clocks=set())
    for lag in (element for element in net.elements if isinstance(element, Lag)):
        node = lag.source
        for section in sections:
            den = np.poly(np.divide(section, lag.time)).real
            node = build_ratio(result, node, den * (-1) ** np.arange(den.size)[::-1], den, None, lag.label)
        result.wire(node, lag.output)
    return result
