"""What ringloop takes from numba beyond its public interface. If one of these fails, numba has changed it."""

import ast
import importlib
import inspect
from functools import reduce
from pathlib import Path

import numba
import numpy as np
import pytest

from ringloop.systems.simulation.compiling import kernel
from ringloop.systems.simulation.internals import lanes, phasors
from ringloop.systems.simulation.internals.cache import cached_jit
from ringloop.systems.simulation.internals.calls import Direct, address_of, call_diagram

ROOT = Path(__file__).parents[2]
CHANGED = (
    f"numba {numba.__version__} has changed this. Mend systems/simulation/internals, or pin an older numba."
)


def test_only_the_internals_import_numba():
    def imports_numba(path):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        names = [n.module or "" for n in nodes if isinstance(n, ast.ImportFrom) and not n.level]
        names += [alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names]
        return any(name.partition(".")[0] in ("numba", "llvmlite") for name in names)

    sources = [path for top in ("blocks", "systems") for path in (ROOT / top).rglob("*.py")]
    assert {path.parent for path in sources if imports_numba(path)} == {ROOT / "systems/simulation/internals"}


@pytest.mark.parametrize(
    ("module", "name", "arguments"),
    [
        ("caching", "NullCache.load_overload", ["self", "sig", "target_context"]),
        ("caching", "NullCache.save_overload", ["self", "sig", "cres"]),
        ("compiler", "CompileResult._reduce", ["self"]),
        ("compiler", "CompileResult._rebuild", ["target_context", "libdata"]),
        ("serialize", "dumps", ["obj"]),
        ("cgutils", "get_or_insert_function", ["module", "fnty", "name"]),
        ("cgutils", "unpack_tuple", ["builder", "tup"]),
        ("callconv", "CPUCallConv.call_function", ["self", "builder", "callee", "resty", "argtys", "args"]),
        ("callconv", "CPUCallConv.get_function_type", ["self", "restype", "argtypes"]),
        ("callconv", "CPUCallConv.return_status_propagate", ["self", "builder", "status"]),
        ("codegen", "JITCodeLibrary.get_pointer_to_function", ["self", "name"]),
        ("codegen", "CPUCodegen.magic_tuple", ["self"]),
    ],
)
def test_a_private_function_takes_the_arguments_that_it_is_given(module, name, arguments):
    found = reduce(
        lambda o, part: getattr(o, part, None),
        name.split("."),
        importlib.import_module(f"numba.core.{module}"),
    )
    assert found is not None, CHANGED
    assert list(inspect.signature(found).parameters)[: len(arguments)] == arguments, CHANGED


def test_a_dispatcher_loads_from_the_cache_that_it_is_given(tmp_path, monkeypatch):
    monkeypatch.setenv("RINGLOOP_CACHE", str(tmp_path))

    def double(x):
        return 2 * x

    first, second = (cached_jit(double, "a key") for _ in range(2))
    assert (first(2), second(3)) == (4, 6)
    assert (len(first.stats.cache_hits), len(second.stats.cache_hits)) == (0, 1), CHANGED


def test_a_kernel_calls_a_diagram_by_its_address_and_passes_on_its_exception():
    @numba.njit
    def diagram(start, stop, inputs, outputs, state, clock, gains, sizes, parameters):
        if stop < start:
            raise IndexError("from the diagram")
        return inputs[0, start, 0] * gains[0, 0] + parameters[0, stop]

    @kernel
    def caller(address, stop, signals, numbers, counts, reals):
        return call_diagram(address, (1, stop, signals, signals, numbers, counts, numbers, counts, reals))

    arrays = np.array([[[1], [2j]]]), np.array([[3 + 0j]]), np.zeros((1, 1), np.uint64), np.arange(4.0)[None]
    direct = Direct(caller)
    assert direct(address_of(diagram), 3, *arrays) == 3 + 6j, CHANGED
    with pytest.raises(IndexError, match="from the diagram"):
        direct(address_of(diagram), 0, *arrays)


def test_lanes_compute_what_numpy_does():
    @kernel
    def compute(values, cells, result):
        x = lanes.load(values, 1)
        lanes.store(cells, 0, (lanes.convert(lanes.floor(x), cells) + lanes.lane_numbers()) >> 1)
        below, above = lanes.neighbours(values, cells, 0)
        lanes.store(result, 0, lanes.minimum(2 - x * below, above) / x)
        return lanes.total(x), lanes.greatest(x)

    values, cells, result = (
        np.float32(np.arange(12) * 7 % 11 + 0.25),
        np.zeros(8, np.int32),
        np.zeros(8, "f4"),
    )
    x = values[1:9]
    assert compute(values, cells, result) == (x.sum(), x.max()), CHANGED
    np.testing.assert_array_equal(cells, (x.astype(int) + np.arange(8)) // 2, CHANGED)
    np.testing.assert_allclose(
        result, np.minimum(2 - x * values[cells], values[cells + 1]) / x, 1e-6, 0, True, CHANGED
    )


def test_complex_numbers_go_through_lanes_without_touching_those_beyond_their_count():
    @kernel
    def turn(numbers, count):
        real, imaginary = lanes.load_complex(numbers, 1, count)
        lanes.store_complex(numbers, 1, count, (0 - imaginary, real))
        return lanes.total(real)

    for count in range(1, 10):
        numbers = np.arange(11) * (1 + 2j)
        expected, part = numbers.copy(), slice(1, 1 + min(count, 8))
        expected[part] *= 1j
        assert turn(numbers, count) == np.arange(11)[part].sum(), CHANGED
        np.testing.assert_array_equal(numbers, expected, CHANGED)


def test_phasors_compute_what_numpy_does():
    @kernel
    def compute(table, rows, cube):
        a, b = phasors.gather(table, rows, 1), phasors.read(cube, 1, 0, rows)
        phasors.scatter(table, rows, 0, phasors.multiply_add(a, b, phasors.conjugate(a)) - a * b)
        phasors.write(cube, 0, 1, phasors.scaled_add(phasors.real_multiply_add(a, b, a), 0.5, b))
        return phasors.lane(
            phasors.squares_add(phasors.zeros(rows), phasors.joined((1j, 2 + 3j, 4 + 0j))) + a, 1
        )

    table, cube = np.arange(8).reshape(4, 2) * (1 + 2j) - 3, np.arange(12).reshape(2, 2, 3) * (3 - 1j)
    a, b, untouched = table[[3, 0, 2], 1], cube[1, 0].copy(), table[1].copy()
    assert compute(table, (3, 0, 2), cube) == 4 + 9j + a[1], CHANGED
    np.testing.assert_array_equal(table[[3, 0, 2], 0], a + b * a.conj() - a * b, CHANGED)
    np.testing.assert_array_equal(cube[0, 1], a + b.real * a + 0.5 * b, CHANGED)
    np.testing.assert_array_equal(table[1], untouched, CHANGED)
