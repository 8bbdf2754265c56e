"""A machine as the input of elegant."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from ....blocks.core import checks
from ....blocks.core.arrays import Integers
from ...dynamics.stationary.equilibrium import equilibrium
from ...jobs.writing import DerivedFiles
from ...machine.machine import Machine
from ...machine.ring import SPEED_OF_LIGHT, Fill, Ring
from ...tracking.events import Event, Kick, Step
from ...tracking.track import track
from ..tables.sdds import Page, sdds_bytes
from ..text import FilePath, file_path
from .beam import MatchedBeam, matched_beam, particle_counts
from .elements import Element, lattice_text
from .impedances import impedance_elements
from .limits import refuse_what_elegant_lacks
from .manifest import LAST_PARTICLES, MANIFEST, PARTICLES, REST_ENERGY, Manifest, Readings, momentum
from .stations import cavity_element, ideal_element

COMMANDS = "run.ele"
_TABLES = re.compile(r"(?:wake|cavity\d+\.(?:filter|amplitude|phase|memory|rotation))\.sdds")
_OUTPUTS = re.compile(r"(particles|last-particles|cavity\d+\.record)\.sdds")
_SAME_EXPORT_SECONDS = 5  # The files of one export are written within this time.
_LEAST_PARTICLES = 8
"""RFMODE interpolates from a stale value if a whole bunch falls into one bin. For 8 the chance is 2e-8."""
_FEWEST_RECORDS, _MOST_RECORDS = 100, 1000
"""The most is `track`'s default, and the fewest still leave a growth rate a few dozen to fit."""
_RECORD_BUDGET = 500e6
"""In bytes. elegant has no moments by bunch, so a record holds every particle."""
_PARTICLE_BYTES, _TICK_BYTES = 32, 92
"""The rows of WATCH and of FEEDBACK_RECORD."""


def write_elegant(
    machine: Machine,
    folder: FilePath,
    turns: int,
    particles: int,
    events: Sequence[Event] = (),
    *,
    seed: int = 0,
    record_every: int | None = None,
    grid_step: float | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the input with which elegant tracks a machine from its steady state, as `track` does.

    Run `elegant run.ele` in the folder, and read the result with `load_elegant`. Where the variable RPN_DEFNS
    is not set, as with the conda-forge package, add `-rpnDefns=defns.rpn`.

    Parameters
    ----------
    machine
        Any fill, with ideal, passive and active stations, resonators and tables.
    folder
        It is made if need be.
    turns
        The length of the run.
    particles
        The macroparticles in the weakest bunch, 8 or more; the others get more, in proportion to their
        charge. With 1, the bunches are points with no quantum excitation.
    events
        At turn 0 only: any `Kick`, and a `Step` of "current", which the stations meet unprepared.
    seed
        Of the start and of elegant's random numbers.
    record_every
        The turns between records. By default there are up to 1000, and down to 100 to stay within 500 MB.
    grid_step
        The bins of a short-range wake, in s. By default those that `track` would take.
    overwrite
        Whether to replace an earlier export in the folder, and to delete its output. No other file is
        touched.

    Returns
    -------
    Path
        That of run.ele.

    Raises
    ------
    ValueError
        Naming all that elegant cannot express, such as a loop phase, a generator's limit or a tuner.
    FileExistsError
        If the folder holds an export and `overwrite` is false, or if another file is in the way.
    """
    checks.instance("write_elegant", "machine", machine, Machine)
    checks.flag("write_elegant", overwrite=overwrite)
    turns, particles, seed = (
        checks.whole("write_elegant", name, value, least)
        for name, value, least in (("turns", turns, 1), ("particles", particles, 1), ("seed", seed, 0))
    )
    checks.instance("write_elegant", "events", events, (list, tuple), "Put a single event in a list.")
    for event in events:
        checks.instance("write_elegant", "each of events", event, Event)
    refuse_what_elegant_lacks(machine, events, particles)
    target = file_path(folder)
    listed = DerivedFiles(target / MANIFEST)
    earlier = _earlier_export(listed, overwrite)
    if 1 < particles < _LEAST_PARTICLES:
        checks.warn(
            f"write_elegant: {particles} particles are too few for RFMODE, so it gets {_LEAST_PARTICLES}."
        )
        particles = _LEAST_PARTICLES
    counts = particle_counts(machine.fill, particles)
    machine = _with_charges(machine, counts)
    if record_every is None:
        affordable = _RECORD_BUDGET / (_PARTICLE_BYTES * counts.sum())
        record_every = math.ceil(turns / np.clip(affordable, _FEWEST_RECORDS, _MOST_RECORDS))
    record_every = checks.whole("write_elegant", "record_every", record_every)
    # One turn of our own gives the attributes of a run, its warnings, and the places where points rest.
    own = track(
        machine, 1, particles, seed, record_every, 1, events=events, grid_step=grid_step, progress=False
    )
    files = _files(machine, own.isel(turn=0), counts, events, turns, record_every, seed)
    outputs = _OUTPUTS.finditer(files["ring.lte"].decode())
    for name in sorted({*files, *(found[0] for found in outputs)} - earlier):
        if os.path.lexists(target / name):
            raise FileExistsError(
                f"{target / name} would be replaced, but it is not from ringloop, or has changed since the "
                "export. Move it away, or choose another folder."
            )
    listed.replace_all(files, [target / name for name in earlier - files.keys()])
    return target / COMMANDS


def output_size(manifest: Manifest) -> int:
    """About how many bytes elegant will write for this export."""
    duration = manifest.turns * manifest.start["attrs"]["revolution_period"]
    ticks = sum(duration / readings.interval for readings in manifest.readings.values() if readings.file)
    records = math.ceil(manifest.turns / manifest.record_every) + 1
    return round(_PARTICLE_BYTES * records * sum(manifest.counts) + _TICK_BYTES * ticks)


def _earlier_export(listed: DerivedFiles, overwrite: bool) -> set[str]:
    """The files of an export in the folder that are as ringloop wrote them, and elegant's output from it."""
    folder = listed.folder
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file. Give a folder.")
    inputs = listed.unchanged() if listed.has_list() else _unlisted_export(folder)
    if inputs and not overwrite:
        raise FileExistsError(f"{folder} holds an export. Choose another folder, or give overwrite=True.")
    return inputs | {path.name for path in folder.glob("*") if inputs and _OUTPUTS.fullmatch(path.name)}


def _unlisted_export(folder: Path) -> set[str]:
    """Version 0.1 kept no list of its files. They have its names, and are as old as its export.json."""
    try:
        Manifest.read(folder)
    except (OSError, ValueError):
        return set()
    written, lattice = (folder / MANIFEST).stat().st_mtime, folder / "ring.lte"
    tables = _TABLES.findall(lattice.read_text("latin-1")) if lattice.is_file() else []
    names = [COMMANDS, MANIFEST, lattice.name, "defns.rpn", "beam.sdds", *tables]
    named = (path for path in folder.iterdir() if path.name in names)
    return {path.name for path in named if abs(path.lstat().st_mtime - written) < _SAME_EXPORT_SECONDS}


def _files(
    machine: Machine,
    start: xr.Dataset,
    counts: Integers,
    events: Sequence[Event],
    turns: int,
    record_every: int,
    seed: int,
) -> dict[str, bytes]:
    """The content of every file, by name. The commands come last, so that half an export does not run."""
    ring = machine.ring
    kicks = [event for event in events if isinstance(event, Kick)]
    beam = matched_beam(equilibrium(machine), start, counts, kicks, seed)
    steps = [event.value.real for event in events if isinstance(event, Step)]
    current = steps[-1] if steps else machine.fill.current

    cavities, readings = [], dict[str, Readings]()
    for number, (name, station) in enumerate(machine.stations.items(), 1):
        if station.lumped is None:
            element = ideal_element(number, station)
        else:
            element, readings[name] = cavity_element(number, station, station.lumped, beam, turns, current)
        cavities.append(element)
    elements = [
        Element("BEAM", "CHARGE", "All bunches together", {"TOTAL": current * ring.revolution_period}),
        *_monitors(turns, record_every),
        _radiation(ring, excited=not beam.points),
        *cavities,
        *impedance_elements(beam, start.attrs["grid_step"], current),
        _arc(ring),
    ]
    manifest = Manifest(
        turns=turns,
        record_every=record_every,
        energy=ring.energy,
        current=current,
        counts=counts.tolist(),
        carriers=[station.carrier for station in machine.stations.values()],
        readings=readings,
        start=start.to_dict(),
    )
    # RFMODE never writes the last rows of its record, so it runs on until those of the last turn are out.
    longest = max((part.interval for part in readings.values()), default=0) / ring.revolution_period
    passes = turns + 3 + math.ceil(4 * longest)
    texts = {
        "ring.lte": lattice_text(elements),
        "defns.rpn": "/* elegant wants a file of RPN definitions, though this run uses none.\n",
        MANIFEST: manifest.model_dump_json(),
        COMMANDS: _commands(ring, passes, seed),
    }
    tables = {name: content for element in elements for name, content in element.files.items()}
    return tables | {"beam.sdds": _beam_file(beam)} | {name: text.encode() for name, text in texts.items()}


def _with_charges(machine: Machine, counts: Integers) -> Machine:
    """The machine with the charges that whole numbers of equal particles give, and the same current."""
    fill = machine.fill
    currents = np.zeros_like(fill.currents)
    currents[fill.buckets] = fill.current * counts / counts.sum()
    if np.allclose(currents, fill.currents, rtol=1e-9, atol=0):
        return machine
    return replace(machine, fill=Fill(currents, fill.buckets))


def _monitors(turns: int, record_every: int) -> list[Element]:
    common = {"MODE": "coordinates", "X_DATA": 0, "Y_DATA": 0, "END_PASS": turns}
    regular = {"FILENAME": PARTICLES, "INTERVAL": record_every} | common
    last = {"FILENAME": LAST_PARTICLES, "START_PASS": turns} | common
    monitors = [Element("RECORDS", "WATCH", "The particles as a turn begins", regular)]
    return [*monitors, Element("LAST", "WATCH", "And at the end", last)] if turns % record_every else monitors


def _speed(ring: Ring) -> float:
    """β. elegant's δ is that of the momentum, which is ours over β²."""
    return momentum(ring.energy) * REST_ENERGY / ring.energy


def _radiation(ring: Ring, excited: bool) -> Element:
    """SREFFECTS keeps 1 + JDELTA DDELTAREF of an offset, so it needs a DDELTAREF even with no loss."""
    damping = -math.expm1(-2 * ring.revolution_period / ring.damping_time)
    loss = ring.energy_loss / (ring.energy * _speed(ring) ** 2) or damping / 2
    settings = {
        "PREF": momentum(ring.energy),
        "DDELTAREF": -loss,
        "JDELTA": damping / loss if loss else 0,
        "SDELTAREF": ring.energy_spread / _speed(ring) ** 2,
        "LOSSES": ring.energy_loss > 0,
        "QEXCITATION": excited,
    }
    return Element("RADIATION", "SREFFECTS", "Energy loss, damping and quantum excitation", settings)


def _arc(ring: Ring) -> Element:
    """elegant's beam is slower than light, and slips by ALPHAC - 1/γ². Both are made up for."""
    speed = _speed(ring)
    settings = {
        "L": speed * SPEED_OF_LIGHT * ring.revolution_period,
        "ALPHAC": ring.energy_slip * speed**2 + (REST_ENERGY / ring.energy) ** 2,
    }
    optics = {"NUX": 0.2, "NUY": 0.3, "BETAX": 1, "BETAY": 1}
    comment = "One turn. The beam has no width, so the transverse optics are arbitrary"
    return Element("ARC", "ILMATRIX", comment, settings | optics)


def _beam_file(beam: MatchedBeam) -> bytes:
    counts, slots, zero = beam.counts, int(beam.counts.max()), np.zeros(beam.tau.size)
    first_ids = 1 + slots * np.arange(counts.size) - (np.cumsum(counts) - counts)
    columns = dict.fromkeys(("x", "xp", "y", "yp"), zero) | {
        "t": np.repeat(beam.bucket_times, counts) + beam.tau,
        "p": momentum(beam.state.machine.ring.energy * (1 + beam.delta)),
        "particleID": np.repeat(first_ids, counts) + np.arange(beam.tau.size),
    }
    units = {"x": "m", "y": "m", "t": "s", "p": "m$be$nc"}
    return sdds_bytes([Page(columns, {"IDSlotsPerBunch": slots}, units=units)], "Matched bunches")


def _commands(ring: Ring, passes: int, seed: int) -> str:
    # elegant takes a seed of 0 from the clock, and wants a large odd one that fits a signed 32-bit integer.
    odd = int(np.random.SeedSequence(seed).generate_state(1)[0]) >> 2 | 1
    return f"""\
! Written by ringloop. Run it here as: elegant run.ele -rpnDefns=defns.rpn
&global_settings inhibit_fsync = 1 &end
&run_setup
    lattice = "ring.lte", use_beamline = RING,
    p_central = {momentum(ring.energy)!r}, random_number_seed = {odd}
&end
&twiss_output matched = 0, beta_x = 1, beta_y = 1 &end
&run_control n_passes = {passes} &end
&sdds_beam input = "beam.sdds", use_bunched_mode = 1 &end
&track &end
"""
