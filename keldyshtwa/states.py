"""Initial states. `*` joins states of different sites or modes."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .algebra.samples import holds_traced, is_traced, known, module_for
from .algebra.symbols import Index
from .numerics.inputs.initial import BELL, Part, State, StateCore
from .operators.families import Levels, Spin, place_of
from .operators.letters import boson
from .operators.operator import Operator
from .sites.kind import kind_of
from .sites.levels import state_row
from .sites.mode import mode_family
from .sites.spin import SPIN

__all__ = [
    "State",
    "bell",
    "bloch",
    "coherent",
    "down",
    "level",
    "matrix",
    "mixed",
    "squeezed",
    "thermal",
    "up",
    "vacuum",
]

Spins: TypeAlias = int | Iterable[int] | Index | Spin | None
"""The spins that a state describes."""

PerSite: TypeAlias = complex | Sequence[complex] | np.ndarray
"""One number for all sites, or one for each."""

_TYPED = 1e-6


def _sites(sites: int | Iterable[int] | Index | None) -> tuple[int, ...] | None:
    if sites is None or isinstance(sites, Index):
        return None
    listed = list(sites) if isinstance(sites, Iterable) else [sites]
    whole = all(isinstance(k, numbers.Integral) and int(k) >= 0 for k in listed)
    if not whole or len(set(listed)) < len(listed):
        raise ValueError(
            f"sites: expected a site number or a list of different ones, got {sites!r}."
        )
    return tuple(map(int, listed))


def _numbers(value: object, argument: str, kind: type = float) -> np.ndarray:
    traced = holds_traced(value)
    try:
        array = module_for(value).asarray(value) * 1.0 if traced else np.array(value, dtype=complex)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{argument}: a state takes numbers, not symbols; got {type(value).__name__}. Make one "
            "state for each value, or prepare it with a kick whose angle is in params."
        ) from error
    if kind is float and (array.dtype.kind == "c" if traced else array.imag.any()):
        raise TypeError(f"{argument}: expected real numbers, got complex ones.")
    return array.real if kind is float else array


def _checkable(rows: np.ndarray) -> np.ndarray:
    """Their numbers, or zeros where JAX hides those."""
    return np.zeros(rows.shape) if (numbers := known(rows)) is None else numbers


def _spins(rows: np.ndarray, sites: Spins, text: str) -> State:
    family = sites.core if isinstance(sites, Spin) else SPIN
    chosen = None if isinstance(sites, Spin) else _sites(sites)
    kind_of(family).check_state(_checkable(rows))
    whole = rows.ndim == 2 and chosen is None
    chosen = tuple(range(len(rows))) if whole else chosen
    if rows.ndim == 2 and chosen is not None and len(rows) != len(chosen):
        raise ValueError(f"vector, sites: got {len(rows)} Bloch vectors for {len(chosen)} sites.")
    return State(StateCore((Part(family, chosen, rows, whole=whole),), text))


def up(sites: Spins = None) -> State:
    """Spins that are excited.

    Args:
        sites: a site number, a list of them, or a family from `kt.spin`. Without it, or with an
            index: every spin that no other factor names.

    Returns:
        The state with σz = +1 on those sites.

    Example:
        >>> kt.exact(kt.Model(), kt.states.up(), [0], {"z": kt.sz()}).mean["z"]
        array([1.])
    """
    return _spins(np.array([0.0, 0, 1]), sites, f"up({'' if sites is None else sites})")


def down(sites: Spins = None) -> State:
    """Spins in their ground state.

    Args:
        sites: a site number, a list of them, or a family from `kt.spin`. Without it, or with an
            index: every spin that no other factor names.

    Returns:
        The state with σz = −1 on those sites.

    Example:
        >>> kt.exact(kt.Model(), kt.states.down(), [0], {"z": kt.sz()}).mean["z"]
        array([-1.])
    """
    return _spins(np.array([0.0, 0, -1]), sites, f"down({'' if sites is None else sites})")


def mixed(sites: Spins | Levels = None) -> State:
    """Spins at infinite temperature.

    Args:
        sites: a site number, a list of them, or a family from `kt.spin`. Without it, or with an
            index: every spin that no other factor names.

    Returns:
        The fully mixed state on those sites.

    Example:
        >>> kt.exact(kt.Model(), kt.states.mixed(), [0], {"z": kt.sz()}).mean["z"]
        array([0.])
    """
    if isinstance(sites, Levels):
        return _of_levels(np.eye(len(sites.levels)) / len(sites.levels), sites, None, "mixed(")
    return _spins(np.zeros(3), sites, f"mixed({'' if sites is None else sites})")


def bloch(vector: ArrayLike, sites: Spins = None) -> State:
    """Spins with given Bloch vectors, pure or mixed.

    Args:
        vector: (⟨σx⟩, ⟨σy⟩, ⟨σz⟩), of length at most 1. Its shape is (3,) for all sites alike, or
            (N, 3) for one vector each. For a large spin it is the direction of a coherent state.
            JAX may trace it.
        sites: a site number, a list of them, or a family from `kt.spin`. Without it, or with an
            index: every spin that no other factor names.

    Returns:
        The product state with these vectors.

    Example:
        >>> state = kt.states.bloch([0.6, 0, 0.8])
        >>> kt.exact(kt.Model(), state, [0], {"x": kt.sx()}).mean["x"]
        array([0.6])
    """
    rows = _numbers(vector, "vector")
    if (
        rows.ndim not in (1, 2)
        or rows.shape[-1] != 3
        or not rows.size
        or not np.isfinite(_checkable(rows)).all()
    ):
        raise ValueError(
            f"vector: expected finite numbers of shape (3,) or (N, 3), got shape {rows.shape}."
        )
    lengths = np.linalg.norm(_checkable(rows), axis=-1, keepdims=True)
    if lengths.max() > 1 + _TYPED:
        raise ValueError(
            f"vector: a Bloch vector cannot be longer than 1, got length {lengths.max():.6g}. "
            "Normalise it; its components are ⟨σx⟩, ⟨σy⟩, ⟨σz⟩."
        )
    shown = (
        f"<{len(rows)} vectors>" if rows.ndim == 2 else "…" if is_traced(rows) else rows.tolist()
    )
    return _spins(
        rows / np.maximum(lengths, 1),
        sites,
        f"bloch({shown}{'' if sites is None else f', {sites}'})",
    )


def bell(name: str, *, sites: Sequence[int] = (0, 1)) -> State:
    """Two spins in a Bell state, as in the paper's `eq:Bell-states`.

    Args:
        name: "phi+" or "phi-" for (↑↑ ± ↓↓)/√2, "psi+" or "psi-" for (↑↓ ± ↓↑)/√2.
        sites: the numbers of the two spins.

    Returns:
        The state of that pair.

    Example:
        >>> singlet = kt.states.bell("psi-")
        >>> kt.exact(kt.Model(), singlet, [0], {"xx": kt.sx(0) * kt.sx(1)}).mean["xx"]
        array([-1.])
    """
    if name not in BELL:
        raise ValueError(f"name: expected one of {tuple(BELL)}, got {name!r}.")
    if len(pair := _sites(sites) or ()) != 2:
        raise ValueError(f"sites: a Bell state needs two different sites, got {sites!r}.")
    return State(StateCore((Part(SPIN, pair, np.zeros(3), name),), f"bell({name!r}, sites={pair})"))


def _of_levels(
    rho: np.ndarray, family: Levels, sites: Iterable[int] | int | None, text: str
) -> State:
    """From one density matrix, or from one for each site."""
    chosen, whole = _sites(sites), rho.ndim == 3 and sites is None
    chosen = tuple(range(len(rho))) if whole else chosen
    if rho.ndim == 3 and chosen is not None and len(rho) != len(chosen):
        raise ValueError(f"sites: got {len(rho)} states for {len(chosen)} sites.")
    text += f"{family}{'' if sites is None else f', sites={sites}'})"
    return State(StateCore((Part(family.core, chosen, state_row(rho + 0j), whole=whole),), text))


def _check_levels(family: object) -> None:
    if not isinstance(family, Levels):
        raise TypeError(f"family: expected one from kt.levels, got {type(family).__name__}.")


def level(
    name: str | int | Sequence[str | int],
    family: Levels,
    *,
    sites: Iterable[int] | int | None = None,
) -> State:
    """Sites that are in one of their levels.

    Args:
        name: that of the level, or a list with one for each site.
        family: from `kt.levels`.
        sites: a site number or a list of them. Without it: every site of the family that no other
            factor names.

    Returns:
        The product state.

    Example:
        >>> atom = kt.levels("atom", ["g", "s", "e"])
        >>> state = kt.states.level(["g", "e"], atom)
        >>> kt.exact(kt.Model(), state, [0], {"e": atom.sigma("e", "e", 1)}).mean["e"].round(6)
        array([1.])
    """
    _check_levels(family)
    names = np.array(name, dtype=object)
    places = np.reshape([place_of(each, family, "name") for each in names.flat], names.shape)
    if names.ndim > 1 or not names.size:
        raise ValueError(f"name: expected that of a level, or a list of them; got {name!r}.")
    vectors = np.eye(len(family.levels))[places]
    shown = f"<{names.size} levels>" if names.ndim else repr(name)
    return _of_levels(vectors[..., None] * vectors[..., None, :], family, sites, f"level({shown}, ")


def matrix(state: ArrayLike, family: Levels, *, sites: Iterable[int] | int | None = None) -> State:
    """Sites with levels, in any pure or mixed state.

    Args:
        state: a vector of d amplitudes and of length 1, or a d×d density matrix, or a list of such
            matrices with one for each site.
        family: from `kt.levels`.
        sites: a site number or a list of them. Without it: every site of the family that no other
            factor names.

    Returns:
        The product state.

    Example:
        >>> atom = kt.levels("atom", ["g", "s", "e"])
        >>> state = kt.states.matrix([0.6, 0.8, 0], atom)
        >>> kt.exact(kt.Model(), state, [0], {"s": atom.sigma("s", "s")}).mean["s"].round(6)
        array([0.64])
    """
    _check_levels(family)
    state = state.full() if hasattr(state, "full") else state  # from QuTiP
    if holds_traced(state):
        raise TypeError("state: sites with levels cannot be traced by JAX. Pass plain numbers.")
    given, size = _numbers(state, "state", complex), len(family.levels)
    rho = np.outer(given, given.conj()) if given.shape in ((size,), (size, 1)) else given
    if rho.shape[-2:] != (size, size) or rho.ndim > 3 or not (rho.size and np.isfinite(rho).all()):
        raise ValueError(
            f"state: expected finite numbers of shape ({size},), ({size}, {size}) or "
            f"(N, {size}, {size}); got the shape {given.shape}."
        )
    adjoint, traces = rho.conj().swapaxes(-1, -2), np.trace(rho, axis1=-2, axis2=-1).real
    if abs(traces - 1).max() > _TYPED:
        raise ValueError(
            f"state: its trace or squared length is {traces.flat[abs(traces - 1).argmax()]:.6g}, "
            "and has to be 1. Normalise it."
        )
    if abs(rho - adjoint).max() > _TYPED or np.linalg.eigvalsh(rho).min() < -_TYPED:
        raise ValueError("state: a density matrix is Hermitian, and has no negative eigenvalue.")
    return _of_levels((rho + adjoint) / (2 * traces[..., None, None]), family, sites, "matrix(…, ")


def _gaussian(
    mode: Operator | str | None,
    text: str,
    alpha: PerSite = 0,
    n: PerSite = 0,
    r: PerSite = 0,
    phase: PerSite = 0,
) -> State:
    family, sites = None, None
    if isinstance(mode, str):
        family = mode_family(mode)
    elif mode is not None:
        found = list(mode.core.polynomial.sites) if isinstance(mode, Operator) else []
        if (
            len(found) != 1
            or not kind_of(found[0][0]).has_amplitude
            or mode != boson(kind_of(found[0][0]).name, found[0][1])
        ):
            raise ValueError(
                f"mode: expected an operator from kt.boson or a mode's name, got {mode!r}."
            )
        family, sites = found[0][0], _sites(found[0][1])
    alpha = _numbers(alpha, "alpha", complex)
    rest = _numbers(n, "occupation"), _numbers(r, "r"), _numbers(phase, "phase")
    xp = module_for(alpha, *rest)
    rows = xp.stack(xp.broadcast_arrays(alpha.real, alpha.imag, *rest), axis=-1)
    if not np.isfinite(seen := _checkable(rows)).all() or (seen[..., 2] < 0).any() or rows.ndim > 2:
        raise ValueError(
            f"{text}: expected finite numbers or lists of them, and no negative occupation."
        )
    if rows.ndim == 2 and (family is None or sites is not None):
        raise ValueError(
            f"mode: one value per site needs an indexed mode, as kt.boson('a', i); got {mode!r}."
        )
    sites = tuple(range(len(rows))) if rows.ndim == 2 else sites
    return State(StateCore((Part(family, sites, rows, whole=rows.ndim == 2),), text))


def vacuum(mode: Operator | str | None = None) -> State:
    """Modes without excitations.

    Args:
        mode: an operator from `boson`, or a name for all modes of that name. Without it: every mode
            that no other factor names.

    Returns:
        The state |0⟩.

    Example:
        >>> a = kt.boson("a")
        >>> kt.exact(kt.Model(), kt.states.vacuum(a), [0], {"n": a.dag() * a}, cutoff=4).mean["n"]
        array([0.])
    """
    return _gaussian(mode, f"vacuum({'' if mode is None else mode})")


def coherent(alpha: PerSite, mode: Operator | str | None = None) -> State:
    """Modes in a coherent state.

    Args:
        alpha: the complex amplitude ⟨a⟩. For an indexed mode, it may hold one value per site.
        mode: an operator from `boson`, or a name for all modes of that name. Without it: every mode
            that no other factor names.

    Returns:
        The state |α⟩.

    Example:
        >>> a = kt.boson("a")
        >>> state = kt.states.coherent(2j, a)
        >>> kt.exact(kt.Model(), state, [0], {"n": a.dag() * a}, cutoff=30).mean["n"].round(6)
        array([4.])
    """
    return _gaussian(mode, f"coherent({alpha}, {mode})", alpha=alpha)


def thermal(occupation: PerSite, mode: Operator | str | None = None) -> State:
    """Modes in a thermal state.

    Args:
        occupation: ⟨a†a⟩. For an indexed mode, it may hold one value per site.
        mode: an operator from `boson`, or a name for all modes of that name. Without it: every mode
            that no other factor names.

    Returns:
        The Gaussian state with this occupation and ⟨a⟩ = 0.

    Example:
        >>> a = kt.boson("a")
        >>> state = kt.states.thermal(0.5, a)
        >>> kt.exact(kt.Model(), state, [0], {"n": a.dag() * a}, cutoff=30).mean["n"].round(6)
        array([0.5])
    """
    return _gaussian(mode, f"thermal({occupation}, {mode})", n=occupation)


def squeezed(
    r: PerSite, mode: Operator | str | None = None, *, phase: PerSite = 0.0, alpha: PerSite = 0.0
) -> State:
    """Modes in a squeezed state. For an indexed mode, each number may be one per site.

    Args:
        r: the squeezing parameter. One quadrature's variance shrinks by exp(−2r).
        mode: an operator from `boson`, or a name for all modes of that name. Without it: every mode
            that no other factor names.
        phase: twice the angle of that quadrature. For 0, Re α is squeezed.
        alpha: the displacement ⟨a⟩.

    Returns:
        The state D(α) exp[(z̄a² − za†²)/2]|0⟩, with z = r·exp(i·phase).

    Example:
        >>> a = kt.boson("a")
        >>> state, square = kt.states.squeezed(0.5, a), (a + a.dag()) ** 2
        >>> kt.exact(kt.Model(), state, [0], {"x2": square}, cutoff=30).mean["x2"].round(3)  # 1/e
        array([0.368])
    """
    text = f"squeezed({r}, {mode}, phase={phase}, alpha={alpha})"
    return _gaussian(mode, text, alpha=alpha, r=r, phase=phase)
