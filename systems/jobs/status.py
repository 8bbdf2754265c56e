"""The exit statuses of a job that fails, and how bad input is told from a fault in ringloop."""

import dis
from types import TracebackType

BAD_INPUT = 2
"""As for a wrong argument to any command."""
FAULT = 3
"""A fault in ringloop itself."""
INTERRUPTED = 130
"""What a shell gives after Ctrl-C: 128 plus the number of SIGINT."""

_PACKAGE = __name__.partition(".")[0] + "."


class Fault(str):
    """The text of an error that ringloop did not foresee, as against one that refuses an input."""


def is_fault(error: BaseException) -> bool:
    """Whether an error says that the code is wrong, and not the input or the computer.

    Its class cannot tell: numpy raises ValueError for arrays that do not match, as ringloop does for a
    negative voltage. So an error is foreseen only if a `raise` statement of ringloop's made it.
    """
    if isinstance(error, OSError | MemoryError | UnicodeError):
        return False
    if type(error).__module__.startswith(_PACKAGE):
        return False
    return not (isinstance(error, ValueError | RuntimeError | ArithmeticError) and _ours(error.__traceback__))


def explain(error: BaseException) -> str:
    """The message of a foreseen error; of any other, a `Fault` that has its class too."""
    if is_fault(error):
        return Fault(f"{type(error).__name__}: {error}")
    return str(error) or type(error).__name__


def _ours(step: TracebackType | None) -> bool:
    """Whether a traceback ends at a `raise` statement within the package."""
    while step is not None and step.tb_next is not None:
        step = step.tb_next
    if step is None or not step.tb_frame.f_globals.get("__name__", "").startswith(_PACKAGE):
        return False
    return dis.opname[step.tb_frame.f_code.co_code[step.tb_lasti]] == "RAISE_VARARGS"
