"""The small-signal system whose poles decide whether a block is stable, with its hidden modes kept."""

import numpy as np

from ....blocks.core.block import Block
from ....blocks.core.elimination import eliminate, real_form
from ....blocks.core.evaluation import SINGULAR
from ....blocks.core.netlist import Netlist, Pole, Wire, ordered_components, sources_of
from ....blocks.core.realization import DELAY, Realization, element_rows, realize
from ....blocks.core.sampling import with_holds
from ....blocks.core.steady import small_signal
from .characteristic import Characteristic, factors


def with_all_modes(block: Block) -> tuple[Realization, float]:
    """The block's matrices, and the size in 1/s of the fastest pole that went into them."""
    net = driven_netlist(block)
    return realize(net), _fastest_pole(net)


def driven_netlist(block: Block) -> Netlist:
    """The small-signal netlist, with one more input where that is needed to keep all its modes.

    `block.realization` leaves out an I or Q half that no input drives, as the Q half of a real signal does
    not exist. But a half that a detector feeds back on itself may be unstable, so it is driven here.
    """
    net = small_signal(block.netlist(), block.resting_inputs()).copy()
    if any(wire.mirror for wire in net.wires) and (halves := _halves_in_mirror_loops(net)):
        disturbance = net.inputs["\0disturbance"] = net.node()
        for node, is_q in halves:
            net.wire(disturbance, node, 1, -1 if is_q else 1)
    return net


def without_images(block: Block) -> Block:
    """The block, or its z-domain form if it has a z-domain integrator among slower s-domain parts.

    With z = exp(sT) such an integrator has an image at every multiple of the sample rate. Hardware has none,
    since its hold has zeros there. The z-domain form is the one that `simulate` runs. It is also taken for
    z-domain blocks of two rates with only gains, delays and integrators between them.
    """
    net = with_holds(block.netlist())
    if len(net.clocks) != 1 or net.sample_time or _fastest_pole(net) * (time := min(net.clocks)) > 1:
        return block
    if net.has_holds and not _fastest_pole(net):
        return block.discretize(time)
    system = block.realization.frozen
    lines = factors(system.keeping(system.order == DELAY))
    integrates = any(Characteristic(line).condition(np.zeros(1, complex))[0] > SINGULAR for line in lines)
    return block.discretize(time) if integrates else block


def _fastest_pole(net: Netlist) -> float:
    return max((abs(e.pole) for e in net.elements if isinstance(e, Pole)), default=0.0)


def _halves_in_mirror_loops(net: Netlist) -> set[tuple[int, bool]]:
    """(node, whether it is the Q half) for one half on each loop that passes a mirror part."""
    static, (rows, source) = eliminate(net), element_rows(net)
    direct, mirror = static.direct[rows, : source.size], static.mirror[rows, : source.size]
    own = np.zeros(direct.shape, complex)
    own[source, range(source.size)] = [e.pole if isinstance(e, Pole) else 0 for e in net.elements]
    feeds = (real_form(direct, mirror) != 0) | (real_form(own, 0 * own) != 0)
    mixes = feeds & np.kron(mirror != 0, np.ones((2, 2), bool))
    halves = np.kron(source[:, None] == np.arange(len(rows)), np.eye(2, dtype=bool))
    feeds, mixes = feeds @ halves, mixes @ halves
    groups = ordered_components([np.flatnonzero(row).tolist() for row in feeds])
    found = {(rows[g[0] // 2], bool(g[0] % 2)) for g in groups if mixes[np.ix_(g, g)].any()}
    # Summed paths can show a mirror part between two halves that no mirror wire joins, as in a sampled beam.
    return found & _halves_behind_mirror_wires(net) if any(is_q for _, is_q in found) else found


def _halves_behind_mirror_wires(net: Netlist) -> set[tuple[int, bool]]:
    """The same question, asked of the single wires, where two that cancel each other still count."""
    links = [*net.wires, *(Wire(sources_of(e)[0], e.output, 1) for e in net.elements)]
    links += [Wire(e.output, e.source, e.pole) for e in net.elements if isinstance(e, Pole)]
    gains = np.array([[link.gain, link.mirror or 0] for link in links], complex)
    passes = real_form(gains[:, :1], gains[:, 1:]).reshape(-1, 2, 2)
    feeding, mirrored = [list[int]() for _ in range(2 * net.size)], []
    for k, to, of in np.argwhere(passes).tolist():
        source, target = 2 * links[k].source + of, 2 * links[k].target + to
        feeding[target].append(source)
        mirrored += [(source, target)] * bool(links[k].mirror)
    groups = ordered_components(feeding)
    group_of = {half: k for k, group in enumerate(groups) for half in group}
    mixing = {group_of[source] for source, target in mirrored if group_of[source] == group_of[target]}
    return {(half // 2, bool(half % 2)) for k in mixing for half in groups[k]}
