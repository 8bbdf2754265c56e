import numpy as np
import pytest

from ringloop.blocks import Resonator, RingloopWarning
from ringloop.systems import Fill, Ring
from ringloop.systems.formats.readers import read_fill, read_resonators

pytestmark = pytest.mark.filterwarnings("error")

RING = Ring(3e9, 299.792458, 6, 1e-3, 1e6, 1e-2, 1e-3)
MODES = (Resonator(0.75e9, 2e6, 500), Resonator(1.5e9, 0.25e6, 20_000))
FILL = Fill([1.5e-3, 0, 2e-3, 0, 0, 0.25e-3])


def saved(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("f [GHz], R [MOhm], Q\n0.75, 2, 500\n1.5, 0.25, 20000\n", {}),
        ("mode,GHz,MOhm,Q\na,0.75,2,500\nb,1.5,0.25,20000\nTotal,2.25,2.25,20500\n", {}),
        ("! GHz Q MOhm\n1.5 20000. .25\n! the strong one\n0.75 500. 2.  ! damped\n", {}),
        ("Mode;Q;Rs (kΩ);Frequency (MHz);Note\nTM011;500;2000;750;\nTM020;20.000;250,0;1500;a b\n", {}),
        ("no  freq/mhz  rsh/mohm  q  name\n1  750  2  500  TM011\n2  1500  0.25  2e4  TM020\n", {}),
        ("f [GHz],R/Q [Ohm],Q0,QL\n0.75,4000,3e4,500\n1.5,12.5,4e4,20000\n", {}),
        ("f [GHz],R/Q [Ohm],Q,R [MOhm]\n0.75,4000,500,2\n1.5,12.5,20000,0.25\n3,0,10,0\n", {}),
        ("f [GHz],R/Q linac [Ohm],Q\n0.75,8000,500\n1.5,25,20000\n", {}),
        ("f [GHz],R [MOhm],Q\n0.75,1,500\n1.5,0.125,20000\n", {"convention": "linac", "scale": 4}),
        ("500 0.75 4\n2e4 1.5 0.0125\n", {"columns": [2, 3, 1], "units": ["GHz", "kOhm"], "r_over_q": True}),
    ],
)
def test_every_form_gives_the_same_modes(tmp_path, text, options):
    assert read_resonators(saved(tmp_path, text), **options) == MODES


def test_one_mode_below_a_title(tmp_path):
    assert read_resonators(saved(tmp_path, "Cavity 3\nf [GHz]  Q  R [MOhm]\n0.75 500 2\n")) == MODES[:1]


def test_a_repeated_mode_counts_once_and_is_reported(tmp_path):
    with pytest.warns(RingloopWarning, match="lines 2 and 3 give the same mode"):
        assert read_resonators(saved(tmp_path, "GHz MOhm Q\n0.75 2 500\n0.75 2 500\n")) == MODES[:1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.75 2 500\n", "not clear which holds the frequency.*columns="),
        ("f R Q\n0.75 2 500\n", "states no unit.*units="),
        ("GHz MOhm Q\n0.75 2 500\n1 2 -5\n", "line 3: Q is -5"),
        ("GHz MOhm Q0 Qext\n0.75 2 500 9\n", "loaded Q or to the unloaded one.*loaded="),
        ("f[GHz] R[MOhm/m] Q\n0.75 2 500\n", "which holds the shunt impedance"),
    ],
)
def test_bad_modes(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_resonators(saved(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("bucket,current [mA]\n0,1.5\n2,2\n5,0.25\n", {}),
        ("bucket, current [mA] measured\n0, 1.5\n2, 2\n5, 0.25\n", {}),
        ("Charge (nC);Bucket\n0,25;6\n1,5;1\n2;3\n2;3\n", {}),
        ("Bunch current [mA]\n1.5\n0\n2\n0\n0\n0.25\n", {}),
        ("Bunch current [mA]\n1,5\n0\n2\n0\n0\n0,25\n", {}),
        ("1,5\n0\n2\n0\n0\n0,25\n", {"units": "mA", "decimal": ","}),
        ("10,1500\n12,2000\n15,250\n", {"units": "uA", "first_bucket": 10, "decimal": "."}),
        ("6\n0\n8\n0\n0\n1\n", {"current": "3.75 mA"}),
        ("bunch bucket I_mA\n0 0 1.5\n1 2 2\n2 5 .25\n", {}),
    ],
)
def test_every_form_gives_the_same_fill(tmp_path, text, options):
    np.testing.assert_allclose(read_fill(saved(tmp_path, text), RING, **options).currents, FILL.currents)


def test_buckets_alone_and_spaced_rows(tmp_path):
    assert read_fill(saved(tmp_path, "Bucket\n0\n3\n"), RING, current=0.2) == Fill.uniform(RING, 2, 0.2)
    assert read_fill(saved(tmp_path, "I [A]\n0.1\n0.1\n"), RING, spacing=3) == Fill.uniform(RING, 2, 0.2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bucket,current\n0,1.5\n", 'states no unit.*units="mA"'),
        ("bucket,I [mA]\n0,1\n7,1\n", "line 3: the bucket is 7.*from 0 to 5"),
        ("bucket,I [mA]\n0,1\n1.5,1\n", "line 3: the bucket is 1.5"),
        ("bucket,I [mA]\n0,1\n0,2\n", "lines 2 and 3 fill one bucket differently"),
        ("bucket,I [mA]\n0,1\n1,-2\n", "line 3: current is -2"),
        ("bunch,I [mA]\n0,1\n1,1\n", "not clear which holds the bucket"),
        ("I [mA]\n1\n1\n", "2 rows, and the ring 6 buckets.*spacing="),
        ("I [mA]\n" + "0\n" * 6, "every bucket is empty"),
        ("0,5\n" * 6, "two columns or be a decimal mark"),
        ("bucket\n0\n3\n", "current="),
    ],
)
def test_bad_fills(tmp_path, text, message):
    with pytest.raises(ValueError, match=r"table\.csv.*" + message):
        read_fill(saved(tmp_path, text), RING)
