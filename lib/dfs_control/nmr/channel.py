"""A molecule's noise-averaged channel: choosing its spins, averaging over its cases, and bounding what is left out."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dfs_control.model import checks as check
from dfs_control.model.channel import Channel
from dfs_control.model.codes import Code
from dfs_control.model.encoding import Encoding
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Conditions
from dfs_control.nmr.dynamics import SpinDynamics, fitted
from dfs_control.nmr.ensemble import ensemble_mean
from dfs_control.nmr.neighbours import Simulated, encoding_on, given_matrices, simulated
from dfs_control.nmr.other_nuclei import static_error, static_warning, with_flipping_spins
from dfs_control.nmr.spins import SpinSystem, without_relaxation
from dfs_control.solvers.average import channel_of
from dfs_control.solvers.dynamics import Dynamics
from dfs_control.solvers.methods import Method
from dfs_control.solvers.noise_free import noise_free_cases
from dfs_control.solvers.shared.threads import one_thread
from dfs_control.solvers.unitary import propagator


def _is_one_ideal_case(part: Simulated, sequence: Sequence, conditions: Conditions, reference: SpinSystem) -> bool:
    """Whether the only case is the reference system under the sequence exactly as it was programmed."""
    first, *others = conditions.cases(part.system)
    return not others and first.system == reference and first.played(sequence) is sequence


def _warning(from_method: str, error: float, flip_error: float, method: Method) -> str:
    """The method's warning and that about static undriven spins, joined; "" if there is neither."""
    # The exact method promises `tol` in all, so the flips may use only what it has left of that.
    has_converged = method.name == "exact" and error <= method.tol
    from_flips = static_warning(flip_error, method.tol - error if has_converged else max(method.tol, error))
    return "; ".join(filter(None, [from_method and f"{from_method} (estimated error {error:.1e})", from_flips]))


@one_thread()
def solve(
    system: SpinSystem,
    sequence: Sequence,
    code: Code | None,
    conditions: Conditions,
    method: Method,
    *,
    bound_flips: bool = True,
) -> tuple[Channel, str]:
    """`average_channel`, with the text of its warning returned rather than raised.

    Without `bound_flips`, the channel's error leaves out that of any undriven spins which are taken to be static.
    """
    sequence = fitted(system, sequence)
    part = simulated(system, code, given_matrices(sequence, conditions.noise))
    sequence = part.sequence(sequence)
    encoding = part.encoding
    method.check(encoding, system._dissipation if part.system.relaxes else "")

    # Only the exact method can include the T₁ of undriven spins. The others leave it to the bound.
    can_include = method.name == "exact" or not system.relaxes
    whole = with_flipping_spins(part, sequence, conditions, method) if can_include else part
    on_whole = conditions.on(whole)
    mean = ensemble_mean(whole, sequence, on_whole, method)

    has_gradients = any(step.kind == "gradient" for step, _ in sequence._counts)
    coherent = Sequence(step for step in sequence if step.kind != "gradient") if has_gradients else sequence
    noise_free = encoding.evolved(propagator(part.reference, coherent))
    channel = Channel(mean.superoperator, mean.error, method.name, encoding, noise_free, mean.samples)
    error = mean.error
    if mean.samples and not _is_one_ideal_case(whole, sequence, on_whole, part.reference):
        # Each case's standard error is against its own noise-free evolution, which here is not the channel's.
        error = max(error, channel._standard_error(noise_free))
    flip_error = static_error(whole, sequence, conditions) if bound_flips else 0.0
    channel = replace(channel, error=min(1.0, error + flip_error))
    return channel, _warning(mean.warning, error, flip_error, method)


@channel_of.register(SpinSystem)
def _molecule_channel(
    system: SpinSystem, sequence: Sequence, code: Code | None, method: Method, *settings: Any
) -> tuple[Channel, str]:
    return solve(system, sequence, code, Conditions(*settings), method)


@noise_free_cases.register(SpinSystem)
def _molecule_cases(
    system: SpinSystem, sequence: Sequence, code: Code | None
) -> tuple[list[tuple[float, Dynamics]], Encoding]:
    """One case for each static state of the undriven nuclei. It warns if their flips may change the result."""
    sequence = fitted(system, sequence)
    part = simulated(without_relaxation(system), code, given_matrices(sequence))
    sequence = part.sequence(sequence)
    encoding_on(part.system, part.code)  # refuses a code that does not fit
    part = with_flipping_spins(part, sequence, Conditions(), Method())
    check.warn(static_warning(static_error(part, sequence, Conditions())), stacklevel=5)
    cases = Conditions(patterns=part.patterns).cases(part.system)
    return [(case.weight, SpinDynamics(case.system, sequence)) for case in cases], part.encoding
