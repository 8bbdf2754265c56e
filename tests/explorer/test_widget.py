"""The widget as Python sees it."""

import math
import pickle

import pint
import pytest

from ringloop.blocks import PID, Delay
from ringloop.systems import explore, load_study, petra4, with_parameters
from ringloop.systems.explorer import session
from ringloop.systems.studies.settings import preset_text

pytest.importorskip("anywidget")
pytest.importorskip("plotly")
PETRA = petra4()


@pytest.fixture
def idle(monkeypatch):
    """For tests of the controls alone: nothing is worked out."""
    monkeypatch.setattr(session.Session, "refresh", lambda *_, **__: None)


def controls(widget, row):
    return widget.children[0].children[row].children[1:3]


def click(widget, label):
    (button,) = (tool for tool in widget.children[1].children if tool.description == label)
    button.click()


def test_values_slider_and_field_move_together(idle):
    widget = explore(PETRA, ["harmonic.detuning", "main.loop_phase"])
    assert widget.machine == PETRA
    slider, field = controls(widget, 1)
    field.value = 30
    assert widget.values["main.loop_phase"] == pytest.approx(math.pi / 6) and slider.value == 30
    slider.value = -45
    assert widget.values["main.loop_phase"] == pytest.approx(-math.pi / 4) and field.value == -45
    widget.values = {"harmonic.detuning": 51_234.56789}
    assert controls(widget, 0)[1].value == 51.2346 and widget.values["harmonic.detuning"] == 51_234.56789
    assert widget.machine == with_parameters(PETRA, widget.values)
    widget.values["harmonic.detuning"] = pint.get_application_registry().Quantity(5, "MHz")
    assert widget.machine.stations["harmonic"].cavity.detuning == 5e6
    assert controls(widget, 0)[0].value == controls(widget, 0)[0].max
    assert pickle.loads(pickle.dumps(widget.values)) == widget.values
    click(widget, "Reset")
    assert widget.machine == PETRA and field.value == 0


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"kpp": 1}, "'kp'"),
        ({"kp": math.nan}, "finite"),
        ({"kp": "1"}, "number"),
        ([1], "dict"),
        ({"kp": 1j}, "angle"),
    ],
)
def test_a_wrong_value_is_refused_and_changes_nothing(values, message, idle):
    widget = explore(PETRA, "kp")
    with pytest.raises((TypeError, ValueError), match=message):
        widget.values = values
    assert widget.machine == PETRA


def test_a_pinned_setting_can_be_gone_back_to():
    widget = explore(lambda ki=1.0: PID(0, ki=ki) * Delay(1))
    click(widget, "Pin")
    widget.values = {"ki": 1.01 * math.pi / 2}
    assert widget.wait(60) == "unstable" and "Pinned: ki = 1<" in widget.children[2].value
    widget.values = widget.pinned
    assert widget.wait(60) == "stable" and widget.machine == PID(0, ki=1) * Delay(1)
    click(widget, "Unpin")
    assert widget.pinned is None
    with pytest.raises(TypeError, match=r"\.machine"):
        widget.save("loop.toml")


def test_the_button_saves_into_the_study_but_asks_first(tmp_path, monkeypatch, idle):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "ring.toml").write_text(text := preset_text("petra4"), encoding="utf-8")
    widget = explore(load_study("ring.toml"), "harmonic.comb_gain")
    for gain in (7.25, 7.5):
        before, widget.values = path.read_text(encoding="utf-8"), {"harmonic.comb_gain": gain}
        click(widget, "Save")
        assert path.read_text(encoding="utf-8") == before
        click(widget, "Replace")
        assert load_study(path).machine == widget.machine
    changed = set(path.read_text(encoding="utf-8").splitlines()) - set(text.splitlines())
    assert len(changed) == 1 and "gain = 7.5" in changed.pop()


def test_a_machine_alone_is_saved_as_a_new_study(tmp_path, idle):
    widget = explore(PETRA, "current")
    widget.values = {"current": 0.1}
    widget.save(tmp_path / "new.toml")
    assert load_study(tmp_path / "new.toml").machine == widget.machine
    with pytest.raises(FileExistsError):
        widget.save(tmp_path / "new.toml")
