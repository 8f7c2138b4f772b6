"""`design_gate` beside qutip-qtrl's GRAPE, which knows nothing of the noise. The exact method judges both."""

from functools import partial

import numpy as np
import qutip
from qutip_qtrl.pulseoptim import optimize_pulse_unitary

import dfs_control as dfs
from cases import CASES, NOISE, timed
from peers import spin_operators

DURATION, STEPS, LIMIT_HZ = 10e-3, 400, 20e3


def grape(system: dfs.SpinSystem, target: np.ndarray, seconds: float) -> dfs.Sequence:
    """Its bounds are a box, so each quadrature gets 1/√2 of the limit. Time is in steps, for good scaling."""
    step, (x, y, _) = DURATION / STEPS, spin_operators(system)
    scale = LIMIT_HZ / np.sqrt(2)
    np.random.seed(0)  # noqa: NPY002 (it draws its first guess from the global generator)
    result = optimize_pulse_unitary(
        qutip.Qobj(system.hamiltonian * step),
        [qutip.Qobj(2 * np.pi * scale * step * operator) for operator in (x, y)],
        qutip.qeye(len(x)),
        qutip.Qobj(target),
        num_tslots=STEPS,
        evo_time=STEPS,
        amp_lbound=-1,
        amp_ubound=1,
        fid_err_targ=1e-5,
        max_iter=10_000,
        max_wall_time=seconds,
        init_pulse_type="RND",
        pulse_scaling=0.3 if system.spins == 2 else 1,  # from full strength it does not converge on two spins
    )
    return dfs.Sequence(dfs.Pulse(step, abs(c), np.angle(c)) for c in scale * result.final_amps @ [1, 1j])


def main() -> None:
    # GRAPE needs a target on the whole space: the one that the molecule's own coupling makes most directly.
    zz = (dfs.pauli("iiii") + dfs.pauli("izii")) @ (dfs.pauli("iiii") - dfs.pauli("iizi")) / 4
    root_swap = np.linalg.multi_dot([dfs.pauli_rotation(word, np.pi / 4) for word in ("xx", "yy", "zz")])
    tasks = [
        ("x90", CASES["two-spin"], root_swap, 1e-3, 20),
        ("cz", CASES["four-spin"], np.eye(16) - 2 * zz, 5e-3, 60),
    ]
    print("\n| gate | designer | seconds | error without noise | error with noise |\n|---|---|---|---|---|")
    for name, (system, _, _, code), whole, target, allowed in tasks:
        gate = code.isometry.conj().T @ whole @ code.isometry
        ours = partial(dfs.design_gate, system, code, gate, NOISE, DURATION, LIMIT_HZ, steps=STEPS, progress=False)
        designers = {
            f"`design_gate` to {target:g}": lambda ours=ours, target=target: ours(target_error=target).sequence,
            "GRAPE": partial(grape, system, whole, allowed),
        }
        for designer, run in designers.items():
            sequence, seconds = timed(run, seconds=1e-9)
            errors = [1 - dfs.average_channel(system, sequence, noise, code).fidelity(gate) for noise in (None, NOISE)]
            print(
                f"| {name}, {system.name} | {designer} | {seconds:.2g} | {errors[0]:.1e} | {errors[1]:.1e} |",
                flush=True,
            )
