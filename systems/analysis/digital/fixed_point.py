"""A filter with coefficients of a stated width, as a block."""

from dataclasses import dataclass, replace

from ....blocks import AmplitudePhaseLoop, Block, as_block
from ....blocks.core import checks
from ....blocks.core.block import BlockLike, single_ported
from ....blocks.core.checks import Seconds
from ....blocks.core.netlist import Netlist
from ...display.activity import shows_progress
from .accuracy import ANOTHER_FILTER, SAME_FILTER, Reference
from .layout import InSections, Layout, layout_of
from .section import Section

MOST_BITS = 53
"""Wider integers are not exact in double precision."""


@dataclass(frozen=True)
class FixedPoint(InSections):
    """The z-domain form of `block`, in sections with rounded coefficients. `quantize` makes one.

    Parameters
    ----------
    block : Block
        The filter as designed. Its numbers keep their names, so a scan or an event rounds them anew.
    sample_time : float
        In s.
    bits : int
        The width of every coefficient, with its sign.
    """

    block: Block
    sample_time: Seconds
    bits: int

    def __post_init__(self) -> None:
        checks.convert_fields(self)
        checks.positive("quantize", sample_time=self.sample_time)
        object.__setattr__(self, "block", single_ported(self.block))
        object.__setattr__(self, "bits", checks.whole("quantize", "bits", self.bits, least=2))
        if self.bits > MOST_BITS:
            raise ValueError(f"quantize: bits is {self.bits}; give at most {MOST_BITS}.")
        sections, reference = exact_sections(self.block, self.sample_time)
        self._report_rounding(sections, reference)
        with checks.warnings_held():
            self.__dict__["_net"] = self.layout().netlist(self.sample_time)

    @property
    def sections(self) -> tuple[Section, ...]:
        """The rounded sections of the linear filter, in the order that they run."""
        return tuple(self.layout(keep_nonlinear=False).sections)

    def layout(self, keep_nonlinear: bool = True) -> Layout:
        """The rounded sections; and the nonlinear blocks between them, if `keep_nonlinear`."""
        with checks.warnings_held():
            layout = layout_of(self.block, self.sample_time, "bilinear", keep_nonlinear)
        return replace(layout, sections=[section.rounded(self.bits) for section in layout.sections])

    def netlist(self) -> Netlist:
        """The circuit of the rounded sections."""
        return self.__dict__["_net"].copy()

    def _report_rounding(self, sections: list[Section], reference: Reference) -> None:
        def fault(bits: int) -> str:
            rounded = [section.rounded(bits) for section in sections]
            if any(_decays(old) and not _decays(new) for old, new in zip(sections, rounded, strict=True)):
                return "a pole moves onto or beyond the unit circle"
            deviation = reference.deviation(rounded)
            return f"the response changes by {deviation}" if deviation.size > ANOTHER_FILTER else ""

        if found := fault(self.bits):
            enough = next((bits for bits in range(self.bits + 1, MOST_BITS + 1) if not fault(bits)), None)
            mend = f"With {enough} bits it is within {ANOTHER_FILTER:.0%}. " if enough else ""
            checks.warn(
                f"quantize: with {self.bits} bits, {found}. {mend}A narrow filter needs fewer bits at a "
                "longer sample time."
            )


@shows_progress
def quantize(block: BlockLike, sample_time: float, bits: int) -> Block:
    """A filter as cascaded sections with rounded coefficients, which is a block like any other.

    Poles and zeros are sampled by s = 2 (1 - 1/z) / (T (1 + 1/z)), as in tracking, and make sections of
    second order at most. The numerator and the denominator of each become signed integers over a power of
    two. Delays, combs, FIR filters and parallel paths stay what they are, and so do nonlinear blocks. Signals
    are not rounded; `Quantizer` does that. There is a warning if the response changes by more than 1%.

    Each power of two is the largest at which the integers fit, and a pole or zero at DC stays exactly there.
    A `PID` becomes three parallel paths, so that a small `ki` keeps its own bits. A complex filter of higher
    order gets complex sections of first order. A feedback loop of more than 64 states becomes one section in
    direct form.

    Parameters
    ----------
    block : Block
        A filter with one input and one output, or an `AmplitudePhaseLoop`. For a zero-order hold, give
        `block.discretize(sample_time, "zoh")`.
    sample_time : float
        T, in s.
    bits : int
        The width of every coefficient, with its sign: 2 to 53.

    Returns
    -------
    Block
        A `FixedPoint`, which has `.sections`; or an `AmplitudePhaseLoop` of two.

    Raises
    ------
    ValueError
        If the filter has a mirror part, or a feedback loop that cannot be cut into sections.

    Examples
    --------
    >>> from ringloop.blocks import Comb
    >>> (comb,) = quantize(Comb(8, 31 / 32, 7.68e-6), 8e-9, 12).sections
    >>> comb.spacing, comb.a * 2**comb.a_shift
    (960, array([1024., -992.]))
    """
    block = as_block(block)
    if isinstance(block, AmplitudePhaseLoop):
        return AmplitudePhaseLoop(
            *(quantize(part, sample_time, bits) for part in (block.amplitude, block.phase))
        )
    return FixedPoint(block, sample_time, bits)


def exact_sections(
    block: Block, sample_time: float, method: str = "bilinear"
) -> tuple[list[Section], Reference]:
    """The sections of a block's small-signal filter, checked against the response that is analysed.

    Parameters
    ----------
    block : Block
        With one input and one output.
    sample_time : float
        In s.
    method : {"bilinear", "zoh"}
        As for `Block.discretize`.

    Returns
    -------
    sections : list of Section
    reference : Reference
        The response of `block.discretize(sample_time, method)`.
    """
    sections = layout_of(block, sample_time, method, keep_nonlinear=False).sections
    with checks.warnings_held():
        reference = Reference(block.discretize(sample_time, method), sections, sample_time)
    if (deviation := reference.deviation(sections)).size > SAME_FILTER:
        raise ValueError(
            f"Sections cannot hold this filter at a sample time of {sample_time:g} s: even in double "
            f"precision they are off by {deviation}. Use a longer sample time, or build the filter from "
            "short ones in series and in parallel."
        )
    return sections, reference


def _decays(section: Section) -> bool:
    """Whether all poles lie inside the unit circle, by the Schur-Cohn recursion."""
    a = section.a
    while a.size > 1:
        if abs(a[-1]) >= abs(a[0]):
            return False
        a = (a - a[-1] / a[0].conj() * a[::-1].conj())[:-1]
    return True
