"""The model of a decay, and the features that it may have besides the noise.

A point with n pulses in the total time T has::

    signal = baseline + amplitude × modulation × exp(-R₂ T - n pulse_loss - Σ Ω² exponent(τc))

The modulation is cos(π J T) from a coupling to a spin that the pulses also flip. A free decay has also
cos(2π offset T + phase). Alone, it cannot tell the two apart, so it gets only the second, unless it shows a beat.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class DecayModel:
    """Which parameters a fit has."""

    white: bool = False  # a term whose τc is held at the limit of white noise
    static: bool = False  # a term whose τc is held at infinity
    fitted: frozenset[str] = frozenset()  # keys of FEATURES, and "phase" and "beat"
    known_r2: float = 0.0  # 1/s; the plain rate, unless it is fitted
    terms: int = 0  # of free τc


# What each feature is called in a warning, and the argument of fit_noise that fits it.
FEATURES = {
    "r2": ("a plain rate R₂ under the noise", 'r2="fit"'),
    "baseline": ("a baseline", "baseline=True"),
    "own_amplitudes": ("a different amplitude for each curve", "own_amplitudes=True"),
    "pulse_loss": ("a loss at each pulse", "pulse_loss=True"),
    "modulation": ("a modulation by a coupling or an offset", "modulation=True"),
}
