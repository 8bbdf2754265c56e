"""The roots of an even fill of undamped bunches, as eigenvalues of Lebedev's equation on a few dozen tori.

It shares the orbits with `modes`, and nothing else: it has no polynomials, no contours, and continuous time.
"""

import numpy as np

from ringloop.systems import synchrotron_motion


def lebedev_roots(machine, mode, tori=40, harmonics=5, lines=40):
    """The roots s in 1/s of a mode, at both signs of frequency, for a machine with resonators alone."""
    ring, motion = machine.ring, synchrotron_motion(machine, 0, tori, 64)
    turn, m = 2 * np.pi * ring.revolution_frequency, np.arange(1, harmonics + 1)
    omega = turn * (mode + machine.fill.bunches * np.arange(-lines, lines + 1))
    omega, own = omega[omega != 0], (2 * np.pi * motion.frequency[:, None] * m).ravel()
    waves = np.fft.fft(np.exp(1j * omega[:, None, None] * motion.tau))[:, :, m] / motion.theta.size
    waves = (np.sqrt(2 * motion.weight * motion.falloff)[:, None] * waves).reshape(omega.size, -1)
    scale = ring.energy_slip * ring.energy_spread**2 * ring.energy_voltage * ring.revolution_period
    forces = waves.T * machine.fill.current / (1j * omega * scale)
    # The line nearest to each pole of a resonator gets a state. At the others its impedance is constant.
    steady, poles, residues, nearest = np.zeros(omega.size, complex), [], [], []
    for resonator in machine.impedances:
        width = 2 * np.pi * resonator.frequency / resonator.q
        pair = np.roots([1, width, (2 * np.pi * resonator.frequency) ** 2])
        for pole, residue in zip(
            pair, resonator.shunt_impedance * width * pair / (pair - pair[::-1]), strict=True
        ):
            line = abs(1j * omega - pole).argmin()
            steady += np.where(np.arange(omega.size) == line, 0, residue / (1j * omega - pole))
            poles.append(pole - 1j * omega[line]), residues.append(residue), nearest.append(line)
    zero, unit = np.zeros((own.size, own.size)), np.eye(own.size)
    stiffness = unit + forces * steady @ waves.conj()
    matrix = np.block(
        [
            [zero, unit * own, zero[:, : len(poles)]],
            [-own[:, None] * stiffness, zero, -own[:, None] * forces[:, nearest] * residues],
            [waves[nearest].conj(), zero[: len(poles)], np.diag(poles)],
        ]
    )
    return np.linalg.eigvals(matrix)
