"""A power flow: the voltages that a dispatch would cause."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from edgeopf.grid.check_network import Complexes, Network

MAX_STEPS = 20
LAST_STEP = 1e-9  # p.u.; Newton's method squares it, which leaves only rounding


def replay(network: Network, volts: Complexes, injections: Complexes) -> Complexes | None:
    """Solve from `volts`, holding one bus of each island. Return None if that fails.

    The equations are those of current, Y V = conj(S / V). Lines enter them linearly, so one step
    removes the huge mismatch that a small voltage error causes across a stiff line.
    """
    free = np.setdiff1d(np.arange(network.size), network.held)
    volts = volts.copy()
    if not free.size:
        return volts
    admittance = _admittance_matrix(network)[free][:, free]
    for _ in range(MAX_STEPS):
        drawn = (injections / volts).conj()
        error = (network.bus_currents(volts) - drawn)[free]
        step = _newton_step(admittance, (drawn / volts.conj())[free], error)
        if step is None:
            return None
        volts[free] += step
        if abs(step).max() <= LAST_STEP:
            return volts
    return None


def _admittance_matrix(network: Network) -> sparse.csr_array:
    start, end, series, ratio = network.start, network.end, network.series, network.ratio
    every = np.arange(network.size)
    entries = (
        (start, start, (series + network.start_shunt) / abs(ratio) ** 2),
        (start, end, -series / ratio.conj()),
        (end, start, -series / ratio),
        (end, end, series + network.end_shunt),
        (every, every, network.shunt),
    )
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(network.size, network.size))


def _newton_step(
    admittance: sparse.csr_array, slope: Complexes, error: Complexes
) -> Complexes | None:
    """Solve Y dV + slope conj(dV) = -error in real and imaginary parts."""
    if not (np.isfinite(slope).all() and np.isfinite(error).all()):
        return None
    g, b = admittance.real, admittance.imag
    real, imaginary = sparse.diags_array(slope.real), sparse.diags_array(slope.imag)
    jacobian = sparse.block_array([[g + real, imaginary - b], [imaginary + b, g - real]])
    try:
        solution = splu(jacobian.tocsc()).solve(-np.concatenate([error.real, error.imag]))
    except RuntimeError:  # singular
        return None
    step: Complexes = solution[: len(error)] + 1j * solution[len(error) :]
    return step
