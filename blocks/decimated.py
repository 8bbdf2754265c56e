"""A block that runs more slowly than the rest of its diagram."""

from dataclasses import dataclass

from .core import checks
from .core.block import Block, Clocked, as_block
from .core.netlist import Netlist


@dataclass(frozen=True)
class Decimated(Clocked):
    """`block` runs once in `every` samples, on their mean, and its output is held.

    With N = `every`, it runs at the samples 0, N, 2N, ... on the mean of that sample and the N - 1 before it.
    At the frequency f, mean and hold multiply its response by (sin(πfNT) / (N sin(πfT)))² exp(-2πif(N - 1)T).
    The sample time T is that of the station, of `discretize` or of `simulate`. Until there is one, the
    response is that of `block`.

    Parameters
    ----------
    block : Block or number
        In the s-domain, or in the z-domain at the sample time N T. Its ports are kept.
    every : int
        N, 1 or more.
    """

    block: Block
    every: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "block", as_block(self.block))
        object.__setattr__(self, "every", checks.whole("Decimated", "every", self.every))
        net = self.block.netlist()
        net.require_model()
        periods = [domain.period for domain in net.domains]
        if net.has_holds or any(d.every > 1 for d in net.domains) or len(set(periods) - {None}) > 1:
            raise ValueError(
                "Decimated: the block has a slower one inside it. Put the two side by side, or in series, "
                "each in a Decimated of its own."
            )

    def netlist(self) -> Netlist:
        net = self.block.netlist()
        period = min(net.clocks, default=None)
        net.clocks = set() if period is None else {period / self.every}
        net.domains = []
        net.add_domain(net.inputs.values(), 0, period, self.every)
        return net
