"""Against QuTiP, whose HEOM solver is exact for this noise too."""

import numpy as np
import pytest
import qutip
from qutip.solver.heom import BosonicBath, HEOMSolver

import dfs_control as dfs
import reference as ref

OPTIONS = {"progress_bar": False, "store_ados": True, "atol": 1e-10, "rtol": 1e-9, "nsteps": 10**6, "method": "vern9"}
STEPS = dfs.Sequence([dfs.Pulse(2e-4, 1500, 0.7), dfs.Delay(1e-3), dfs.Pulse(2e-6, 250e3), dfs.Delay(5e-4)])


@pytest.mark.parametrize(
    ("system", "sequence", "noises"),
    [
        (ref.PAIR, ref.TWO_SPIN, [ref.NOISE]),
        (ref.PAIR, STEPS, [dfs.OUNoise(60, 2e-3, [1, 0.3])]),
        (ref.PAIR, STEPS, [dfs.OUNoise(200, 1e-5, [1, 0]), dfs.OUNoise(20, 1e-2, [0, 1])]),
        (ref.ACID, dfs.Sequence(ref.FOUR_SPIN.steps[10:25]), [dfs.OUNoise(100, 1e-3)]),
    ],
)
def test_heom(system, sequence, noises):
    code = dfs.pair_code(system.spins // 2)
    ket = np.exp(1j * np.arange(code.dimension)) / np.sqrt(code.dimension)
    rho = np.outer(ket, ket.conj())
    baths = [
        BosonicBath(
            qutip.Qobj(ref.total(ref.SZ, system.spins, n.weights)), [(2 * np.pi * n.rms_hz) ** 2], [1 / n.tau_c], [], []
        )
        for n in noises
    ]
    state = qutip.Qobj(code.isometry @ rho @ code.isometry.conj().T)
    for h, duration, _ in ref.segments(system, sequence):
        state = HEOMSolver(qutip.Qobj(h).to("csr"), baths, 6, options=OPTIONS).run(state, [0, duration]).final_ado_state
    assert np.abs(dfs.average_channel(system, sequence, noises, code).apply(rho) - state.rho.full()).max() < 1e-6


def test_lindblad():
    rho, jump = qutip.rand_dm(4, seed=1), qutip.Qobj(np.sqrt(2 / 0.004) * ref.total(ref.SZ, 2))
    state = rho
    for h, duration, _ in ref.segments(ref.PAIR, STEPS):
        state = qutip.mesolve(
            qutip.Qobj(h), state, [0, duration], [jump], options={"atol": 1e-12, "rtol": 1e-10}
        ).final_state
    assert np.abs(dfs.lindblad_channel(ref.PAIR, STEPS, t2=0.004).apply(rho.full()) - state.full()).max() < 1e-7


def test_a_ket_is_a_state():
    pair, read = dfs.load_molecule("two-spin"), dfs.Sequence([dfs.Rotation(1.0)])
    ket = qutip.tensor(qutip.basis(2, 0), (qutip.basis(2, 0) + 1j * qutip.basis(2, 1)).unit())
    for state in (ket, ket.proj()):
        assert np.allclose(dfs.evolve(pair, read, None, state), dfs.evolve(pair, read, None, ket.full().ravel()))
        lines = dfs.nmr_spectrum(pair, read, state=state).amplitudes
        assert np.allclose(lines, dfs.nmr_spectrum(pair, read, state=ket.full()).amplitudes)
