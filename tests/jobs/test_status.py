import numpy as np
import pytest

from ringloop.blocks import Delay
from ringloop.systems.jobs.status import Fault, explain
from ringloop.systems.tracking.results.store import Column, MemoryStore


def mismatch_within_the_package():
    MemoryStore({"x": Column(("turn", "bunch"), (2,), "<f8", 5, {})}).append("x", np.zeros((1, 3)))


@pytest.mark.parametrize(
    ("call", "is_fault"),
    [
        (lambda: Delay(-1), False),
        (lambda: open("/no/such/file"), False),  # noqa: PTH123, SIM115
        (mismatch_within_the_package, True),
        (lambda: np.linalg.inv(np.zeros((2, 2))), True),
    ],
)
def test_a_refusal_is_told_from_a_slip_of_the_same_class(call, is_fault):
    with pytest.raises((ValueError, OSError)) as caught:
        call()
    assert isinstance(explain(caught.value), Fault) == is_fault
