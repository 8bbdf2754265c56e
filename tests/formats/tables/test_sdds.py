"""SDDS in and out. The last test needs the official library, soliday.sdds, which is no dependency."""

import gzip
import lzma
import random
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ringloop.systems.formats.tables.sdds import Page, sdds_bytes, sdds_pages, sdds_text
from ringloop.systems.formats.text import read_unpacked

HEADER = r"""SDDS1
&description text="R&D \"x\" &end, y!", contents=a&b, &end
&parameter name=note, type=string, &end
&parameter name=turns, type=long, fixed_value=7, &end
&array name=A, type=short, dimensions=2,  &end
&column name=name, description=R&D, type=string,  &end
&column name=R, units="$gW$r", type=double,  &end
"""
ASCII = rb"""&data mode=ascii, &end
! page number 1
"a \"b\" \!c"
2 3           ! 2-dimensional array A:
1 2 3 4
5 6
                   3
""  1.5e+00
x\"y\!\\z  2.5e+00
"\37777777702\37777777665 m"  3.5e+00
"""


def word(text):
    return struct.pack("<i", len(text.encode())) + text.encode()


BINARY = b"&data mode=binary, &end\n" + struct.pack("<i", 3) + word('a "b" !c')
BINARY += struct.pack("<2i6h", 2, 3, 1, 2, 3, 4, 5, 6)
BINARY += b"".join(word(n) + struct.pack("<d", r) for n, r in (("", 1.5), ('x"y!\\z', 2.5), ("µ m", 3.5)))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress])
@pytest.mark.parametrize("data", [ASCII, BINARY], ids=["ascii", "binary"])
def test_the_forms_that_the_official_library_writes(tmp_path, data, pack):
    (path := tmp_path / "a.sdds").write_bytes(pack(HEADER.encode() + data))
    (page,) = list(sdds_pages(path))
    assert page.parameters == {"note": 'a "b" !c', "turns": 7}
    assert page.columns["name"].tolist() == ["", 'x"y!\\z', "µ m"]
    assert page.columns["R"].tolist() == [1.5, 2.5, 3.5]
    assert page.units == {"R": "$gW$r"}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_binary_file_cut_anywhere_in_its_data_is_refused(tmp_path, pack):
    content = pack(HEADER.encode() + BINARY)
    for missing in range(1, len(BINARY) - 24):
        (path := tmp_path / "a.sdds").write_bytes(content[:-missing])
        with pytest.raises(ValueError, match="cut short|damaged"):
            list(sdds_pages(path))


def test_the_size_limit_holds_after_unpacking(tmp_path):
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(b"SDDS1" + b" " * 10_000))
    with pytest.raises(ValueError, match="unpacks to more than"):
        read_unpacked(path, max_bytes=1000)


def test_the_pages_before_a_damaged_one_are_given(tmp_path):
    pages = [Page({"t": np.arange(3) / 7 + k, "id": np.arange(3)}, {"Pass": k, "by": "µ"}) for k in range(3)]
    (path := tmp_path / "a.sdds").write_bytes(sdds_bytes(pages)[:-1])
    found = sdds_pages(path)
    for page in pages[:2]:
        np.testing.assert_equal(vars(next(found)), vars(page))
    with pytest.raises(ValueError, match="cut short"):
        next(found)


texts, doubles = st.text(st.characters(codec="utf-8"), max_size=6), st.floats(allow_nan=False)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(texts, st.lists(st.tuples(doubles, texts), max_size=3)), min_size=1, max_size=3))
def test_what_is_written_reads_back_exactly(tmp_path_factory, contents):
    pages = [
        Page(
            {"x": np.array([x for x, _ in rows], float), "s": np.array([s for _, s in rows], str)},
            {"title": title.rstrip("\0"), "rows": len(rows)},
            {"x": "V/C"},
        )
        for title, rows in contents
    ]
    (path := tmp_path_factory.mktemp("sdds") / "a.sdds").write_text(sdds_text(pages, "R&D, &end"))
    for page, back in zip(pages, list(sdds_pages(path)), strict=True):
        np.testing.assert_equal(vars(back), vars(page))


@pytest.mark.parametrize(
    ("pages", "message"),
    [
        ([Page({"a": np.ones(2), "b": np.ones(3)})], "one length"),
        ([Page({"a": np.ones(2)}), Page({"b": np.ones(2)})], "same names"),
        ([Page({"a b": np.ones(2)})], "no spaces"),
        ([Page({"a": np.ones(2, complex)})], "real numbers"),
    ],
)
def test_what_sdds_cannot_hold_is_refused(pages, message):
    with pytest.raises(ValueError, match=message):
        sdds_text(pages)


def test_random_files_of_the_official_library_in_both_directions(tmp_path):
    sdds = pytest.importorskip("sdds")
    if not hasattr(sdds, "SDDS_DOUBLE"):
        pytest.skip("another package of the name sdds")
    draw, path = random.Random(1), str(tmp_path / "a.sdds")
    makers = {
        sdds.SDDS_DOUBLE: lambda: draw.randint(-(10**9), 10**9) / 64,
        sdds.SDDS_FLOAT: lambda: draw.randint(-99, 99) / 4,
        sdds.SDDS_SHORT: lambda: draw.randint(-999, 999),
        sdds.SDDS_LONG64: lambda: draw.randint(-(10**15), 10**15),
        sdds.SDDS_CHARACTER: lambda: draw.choice('a "!\\'),
        sdds.SDDS_STRING: lambda: "".join(draw.choices([*"a &\"!,'$=µ#", "&end"], k=draw.randint(0, 5))),
    }
    for _ in range(400):
        file, rows = sdds.SDDS(), [draw.randint(1, 4) for _ in range(draw.randint(1, 3))]
        file.mode, text = draw.choice([sdds.SDDS_BINARY, sdds.SDDS_ASCII]), makers[sdds.SDDS_STRING]
        file.setDescription(text(), text())
        file.defineParameter("p", description=text(), type=(kind := draw.choice([*makers])))
        file.setParameterValueList("p", parameters := [makers[kind]() for _ in rows])
        file.defineSimpleArray("A", kind := draw.choice([*makers]), 2)
        arrays = [[makers[kind]() for _ in range(12)] for _ in rows]
        file.setArrayValueLists("A", arrays, [[3, 4]] * len(rows))
        columns = []
        for name in "abc":
            file.defineColumn(name, description=text(), type=(kind := draw.choice([*makers])))
            columns.append([[makers[kind]() for _ in range(count)] for count in rows])
            file.setColumnValueLists(name, columns[-1])
        file.save(path)
        pages = list(sdds_pages(path))
        assert [page.parameters["p"] for page in pages] == parameters
        assert [[page.columns[name].tolist() for page in pages] for name in "abc"] == columns
        (tmp_path / "a.sdds").write_text(sdds_text(pages, text()))
        back = sdds.load(path)
        assert (back.parameterData, back.columnData) == ([parameters], columns)
