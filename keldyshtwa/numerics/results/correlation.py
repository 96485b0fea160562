"""Two-time correlations against the delay, and what follows from them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from . import fourier
from .combining import stack
from .fourier import Spectrum, jackknife
from .moments import Moments
from .result import Result, ResultCore, with_core

# Errors at different delays are correlated. The means of a few groups of trajectories carry
# that into any function of the whole curve, and add up over chunks and runs as all means do.
GROUPS, MAX_GROUPED = 32, 50_000
# The share of a mean that is rounding, over trajectories and in an exact solution with a cutoff.
_SAMPLED, _SOLVED = 1e-14, 1e-8
MEAN_FIELDS = "the mean fields of the state"


def grouped_name(name: str) -> str:
    """Under this name, the moments hold each group's share of the means, in the shape
    (taus, 7, …, groups, 1): Re and Im of the correlation, of ⟨B⟩ and of ⟨AC⟩, and then 1."""
    return f"{name} (by group of trajectories)"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Correlation(Result):
    """What `correlate` and `exact_correlate` return: a `Result` whose `times` are the delays.

    ⟨A(t) B(t+τ) C(t)⟩ is real if A = C† and B is Hermitian; all else is complex.

    Attributes:
        t: the wait between the initial state and the earlier operators.
        estimator: how the earlier operators were applied; None for an exact solution.
    """

    t: float = 0.0
    estimator: str | None = None

    _kind: ClassVar[str] = "correlation"
    _axis: ClassVar[str] = r"$\tau$"

    @property
    def taus(self) -> np.ndarray:
        """The delays. `times` is the same array."""
        return self.times

    def _points(self) -> Iterator[Correlation]:
        """The means and moments at each point of a sweep."""
        for point in np.ndindex(*map(len, self.sweep.values())):
            moments = {
                n: Moments(*(part[point] for part in m)) for n, m in self.core.moments.items()
            }
            mean = {name: each[point] for name, each in self.mean.items()}
            yield with_core(replace(self, sweep={}, mean=mean), moments=moments)

    def _bare(self, name: str) -> Correlation:
        """Without numbers: how one correlation was made, and the names of its indices."""
        axes = {name: self.core.axes[name]} if name in self.core.axes else {}
        return Correlation(
            times=self.taus,
            mean={},
            stderr={},
            **{key: getattr(self, key) for key in _PROVENANCE},
            core=ResultCore(model=self.core.model, axes=axes),
        )

    def _replicas(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The correlation, ⟨B(t+τ)⟩ and ⟨A(t)C(t)⟩, as `jackknife` takes them."""
        if not isinstance(name, str) or name not in self.mean:
            raise ValueError(
                f"name: there is no correlation {name!r}; the result has {list(self.mean)}."
            )
        if (moments := (self.core.moments or self.core.solved).get(grouped_name(name))) is None:
            raise ValueError(
                f"name: {name} has {self.mean[name].size:,} entries, and the covariance between "
                f"delays is kept for up to {MAX_GROUPED:,}. Ask for fewer taus or free indices."
            )
        shares = moments.mean[..., 0]
        shares = shares[..., shares[0, -1].reshape(-1, shares.shape[-1])[0] > 0]
        sums = total = shares.sum(axis=-1, keepdims=True)
        if shares.shape[-1] > 1:
            sums = np.concatenate([total, total - shares], axis=-1)
        value, measured, trace = (
            (sums[:, k] + 1j * sums[:, k + 1]) / sums[:, 6] for k in (0, 2, 4)
        )
        return value, measured, trace

    def spectrum(self, name: str, omegas: ArrayLike | None = None) -> Spectrum:
        """S(ω) = 2 Re ∫₀^∞ [G(τ) − G(∞)] e^{−iωτ} dτ, as `qutip.spectrum` defines it.

        The taus must begin at 0. Warns if G has not decayed or is poorly resolved, or the state at
        t is not stationary.

        Args:
            name: that of the correlation G.
            omegas: increasing frequencies. By default, all that the spacing of the taus resolves.

        Returns:
            A `Spectrum`, with the elastic line apart.
        """
        if self.sweep:
            spectra = [each.spectrum(name, omegas) for each in self._points()]
            keys = "mean", "stderr", "elastic", "elastic_stderr"
            parts = {key: stack([getattr(s, key) for s in spectra], self.sweep) for key in keys}
            return replace(spectra[0], **parts, sweep=self.sweep)
        value, measured, trace = self._replicas(name)
        frequencies = fourier.read_omegas(omegas, self.taus)
        connected = value - measured * trace
        fields = (self.core.moments or self.core.solved)[MEAN_FIELDS]
        errors = np.sqrt(np.maximum(fields.scatter[..., 0, 0], 0)) / fields.count
        floor = _SAMPLED if self.core.moments else _SOLVED
        fourier.check_stationary(self.t, measured, fields.mean[..., 0], errors, floor)
        fourier.check_shape(name, self.taus, connected, floor * np.abs(value).max())
        mean, stderr = fourier.transform(self.taus, frequencies, connected)
        elastic, error = jackknife((measured * trace).real.mean(axis=0))
        return Spectrum(
            name=name,
            omegas=frequencies,
            mean=mean,
            stderr=stderr,
            elastic=elastic[()],
            elastic_stderr=error[()],
            core=self._bare(name),
        )

    def normalized(self, name: str) -> Result:
        """⟨A(t) B(t+τ) C(t)⟩ / (⟨A(t) C(t)⟩ ⟨B(t+τ)⟩), with the error of the ratio.

        For (E†, E†E, E), this is g⁽²⁾(τ).

        Args:
            name: that of the correlation.

        Returns:
            A result that holds the ratio under the same name.
        """
        if self.sweep:
            ratios = [each.normalized(name) for each in self._points()]
            mean = stack([each.mean for each in ratios], self.sweep)
            stderr = stack([each.stderr for each in ratios], self.sweep)
            return replace(ratios[0], mean=mean, stderr=stderr, sweep=self.sweep)
        value, measured, trace = self._replicas(name)
        if any((np.abs(v) <= 3 * e).any() for v, e in map(jackknife, (measured, trace))):
            raise ValueError(
                f"name: a mean by which {name} would be divided is zero, or within three standard "
                "errors of it. Use more trajectories, or mean[name] as it is."
            )
        ratio = value / (measured * trace)
        mean, stderr = jackknife(ratio if np.iscomplexobj(self.mean[name]) else ratio.real)
        return replace(self._bare(name), mean={name: mean}, stderr={name: stderr})

    def _remarks(self) -> list[str]:
        how = f", estimator {self.estimator!r}" if self.estimator else ""
        return [f"after the wait t = {self.t:g}{how}", *super()._remarks()]


_PROVENANCE = (
    *("t", "estimator", "method", "dropped", "params", "trajectories", "seeds", "dt", "clipped"),
    *("cautions", "versions"),
)
