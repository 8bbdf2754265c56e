"""The closed-loop transfer functions of a loop gain."""

from ....blocks.core.block import Block, BlockLike, feedback


def sensitivity(loop: BlockLike) -> Block:
    """S = 1 / (1 + L): what is left of a disturbance. In a stable loop its peak is 1 / modulus margin.

    Parameters
    ----------
    loop : Block or python-control system
        The loop gain L.

    Returns
    -------
    Block
    """
    return feedback(1, loop)


def complementary_sensitivity(loop: BlockLike) -> Block:
    """T = L / (1 + L) = 1 - S: from the set point to the output.

    Parameters
    ----------
    loop : Block or python-control system
        The loop gain L.

    Returns
    -------
    Block
    """
    return feedback(loop)
