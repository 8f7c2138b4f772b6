"""The hierarchy's equation of motion as one sparse, real matrix on packed states:

dρ_k/dt = -i[H, ρ_k] + jumps(ρ_k) - (k/τc) ρ_k - iΩ [Z, √k ρ_(k-1) + √(k+1) ρ_(k+1)],  summed over the terms.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.solvers.exact.sparse import Triplets, identity
from dfs_control.solvers.exact.state import Layout
from dfs_control.solvers.shared.dynamics import Dynamics, Segment
from dfs_control.solvers.shared.linalg import dagger
from dfs_control.solvers.shared.problem import TooLarge

MAX_NONZEROS = 2 * 10**7  # of that matrix, which takes about 1 GB while it is assembled


def _require_few(nonzeros: int) -> None:
    if nonzeros > MAX_NONZEROS:
        raise TooLarge(f"the hierarchy's matrix would have {nonzeros:.0e} entries, more than fit in memory")


class Superoperators:
    """Maps of one matrix ρ, on its packed entries."""

    def __init__(self, dynamics: Dynamics, layout: Layout) -> None:
        self.dynamics = dynamics
        self.layout = layout
        self.one = identity(layout.d)

    def sandwich(self, left: Triplets, right: Triplets) -> Triplets:
        """ρ → left ρ right. It is right only within a sum that keeps ρ Hermitian.

        A complex map S becomes Re S + Im S T, where T transposes.
        """
        layout = self.layout
        _require_few(len(left.values) * len(right.values))
        rows = layout.entry[left.rows[:, None], right.columns]
        columns = layout.entry[left.columns[:, None], right.rows]
        within_sectors = (rows >= 0) & (columns >= 0)
        values = np.outer(left.values, right.values)[within_sectors]
        rows = np.tile(rows[within_sectors], 2)
        columns = np.append(columns[within_sectors], layout.transposed[columns[within_sectors]])
        parts = np.append(values.real, values.imag)
        is_kept = parts != 0
        return Triplets(rows[is_kept], columns[is_kept], parts[is_kept], len(layout.rows))

    def _two_sided(self, operator: Array) -> Triplets:
        """ρ → A ρ + ρ A†. The diagonal of A is taken first, so that a large common energy cancels exactly."""
        layout = self.layout
        diagonal = operator.diagonal()
        sums = diagonal[layout.rows] + diagonal[layout.columns].conj()
        turning = Triplets.diagonal(sums.imag)
        turning = turning._replace(columns=layout.transposed[turning.columns])
        rest = operator - np.diag(diagonal)
        from_left = self.sandwich(Triplets.of(rest), self.one)
        from_right = self.sandwich(self.one, Triplets.of(dagger(rest)))
        return Triplets.sum([Triplets.diagonal(sums.real), turning, from_left, from_right])

    def commutator(self, operator: Array) -> Triplets:
        """ρ → -i[A, ρ], for a Hermitian A."""
        return self._two_sided(-1j * operator)

    @cached_property
    def dissipator(self) -> Triplets:
        """ρ → Σ L ρ L† - {L†L, ρ}/2, and any regrowth times Tr ρ."""
        jumps = self.dynamics.jumps
        decay = sum((dagger(jump) @ jump for jump in jumps), np.zeros((self.layout.d, self.layout.d)))
        landing = [self.sandwich(Triplets.of(jump), Triplets.of(dagger(jump))) for jump in jumps]
        if self.dynamics.regrowth is not None:
            populations = self.layout.entry.diagonal()
            rows, columns = np.indices(decay.shape).reshape(2, -1)
            regrowth = self.dynamics.regrowth[rows]
            landing.append(Triplets(populations[rows], populations[columns], regrowth, len(self.layout.rows)))
        return Triplets.sum([self._two_sided(-decay / 2), *landing])


def _on_all_axes(layout: Layout, k: int, matrix: Triplets) -> Triplets:
    """A matrix on axis k, extended by the identity on the copies and the other axes."""
    return identity(layout.earlier[k]).kron(matrix).kron(identity(math.prod(layout.sizes[k + 1 :])))


def hierarchy_generator(maps: Superoperators, segment: Segment, *, with_hamiltonian: bool) -> Triplets:
    """The matrix above in 1/s, at the start of a segment."""
    layout = maps.layout
    copies = len(layout.weights)
    every_mode = identity(layout.noise_states)
    products = [(identity(copies).kron(every_mode), maps.dissipator)]  # pairs of factors, on the noise and on ρ
    if with_hamiltonian:
        for selection, hamiltonian in zip(np.eye(copies), maps.dynamics.hamiltonians(segment), strict=True):
            products.append((Triplets.diagonal(selection).kron(every_mode), maps.commutator(hamiltonian)))
    commutators = [maps.commutator(operator) for operator in maps.dynamics.noise_operators(segment)]
    for k, axis in enumerate(layout.axes):
        drift = Triplets.sum([Triplets.diagonal(-axis.rates), axis.hopping])
        products.append((_on_all_axes(layout, k, drift), identity(len(layout.rows))))
        for source, position in zip(axis.sources, axis.positions, strict=True):
            if source.rms:
                products.append((_on_all_axes(layout, k, position.times(source.rms)), commutators[source.coupling]))
    _require_few(sum(len(on_noise.values) * len(on_rho.values) for on_noise, on_rho in products))
    return Triplets.sum([on_noise.kron(on_rho) for on_noise, on_rho in products])
