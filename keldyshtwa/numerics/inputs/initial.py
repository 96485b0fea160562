"""Initial states: product states of spins, Bell pairs and Gaussian states of modes."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from keldyshtwa.algebra.symbols import Index, digest
from keldyshtwa.operators.operator import Operator, boson
from keldyshtwa.operators.products import PAULI, SPIN, is_mode, mode_family, mode_name

_BELL = {"phi+": (1, 0, 0, 1), "phi-": (1, 0, 0, -1), "psi+": (0, 1, 1, 0), "psi-": (0, 1, -1, 0)}


@dataclass(frozen=True, eq=False)
class Part:
    """The state of some sites. `sites` None: all that no other part names; `family` None: any mode.

    The rows of `values` are Bloch vectors, or (Re α, Im α, n, r, phase) of a Gaussian state.
    """

    family: str | None
    sites: tuple[int, ...] | None
    values: np.ndarray
    bell: str | None = None
    whole: bool = False


@dataclass(frozen=True)
class Prepared:
    """A state on a definite set of sites: one row of values per site, or one row for all."""

    values: dict[str, np.ndarray]
    pairs: tuple[tuple[int, int, str], ...]


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """An initial state. Make one with the functions of `kt.states`, and join them with `*`."""

    _parts: tuple[Part, ...]
    _text: str

    def __mul__(self, other: State) -> State:
        if not isinstance(other, State):
            return NotImplemented
        for first in self._parts:
            for second in (each for each in other._parts if each.family == first.family):
                shared = set(first.sites or ()) & set(second.sites or ())
                if shared or first.sites is second.sites is None:
                    what = f"site {min(shared)}" if shared else "every site"
                    raise ValueError(
                        f"state: {self} and {other} both describe {what}. Name different sites, as "
                        "in up(0) * down(1)."
                    )
        return State(self._parts + other._parts, f"{self._text} * {other._text}")

    def __repr__(self) -> str:
        return self._text

    @property
    def _fingerprint(self) -> str:
        return digest([(p.family, p.sites, p.values, p.bell) for p in self._parts])

    @property
    def _named(self) -> dict[str, set[int]]:
        found: dict[str, set[int]] = {}
        for part in self._parts:
            if part.family is not None and part.sites is not None:
                found.setdefault(part.family, set()).update(part.sites)
        return found

    def _prepare(self, counts: Mapping[str, int], used: Mapping[str, Any]) -> Prepared:
        """`used` gives each family's sites that need a state; the others get any."""
        values = {}
        for family, count in counts.items():
            own = [part for part in self._parts if part.family == family]
            general = [part for part in self._parts if part.family is None and family != SPIN]
            default = next((part for part in own + general if part.sites is None), None)
            named = [part for part in own if part.sites is not None]
            rows = np.full((count if named else 1, 3 if family == SPIN else 5), np.nan)
            if default is not None:
                rows[:] = default.values
            for part in named:
                rows[list(part.sites or ())] = part.values
            lacking = np.isnan(np.broadcast_to(rows[:, 0], count)[used[family]])
            if lacking.any():
                site = np.arange(count)[used[family]][lacking][0]
                what, way = (
                    (f"spin {site}", "down()")
                    if family == SPIN
                    else (f"mode {mode_name(family)} (site {site})", "vacuum()")
                )
                raise ValueError(
                    f"state: {self} says nothing of {what}. Add it, as in state * kt.states.{way}."
                )
            values[family] = np.nan_to_num(rows)
        pairs = tuple((*p.sites, p.bell) for p in self._parts if p.bell and p.sites)
        return Prepared(values, pairs)  # type: ignore[arg-type]


def bell_vector(name: str) -> np.ndarray:
    return np.array(_BELL[name]) / np.sqrt(2)


def bell_signs(name: str) -> np.ndarray:
    """⟨σa σa⟩ for a = x, y, z: in a Bell state, the second spin mirrors the first."""
    vector, paulis = bell_vector(name), [np.array(p, dtype=complex) for p in PAULI.values()]
    return np.rint([(vector @ np.kron(p, p) @ vector).real for p in paulis])


def _sites(sites: Any) -> tuple[int, ...] | None:
    if sites is None or isinstance(sites, Index):
        return None
    listed = [sites] if isinstance(sites, numbers.Integral) else list(sites)
    if not all(isinstance(k, numbers.Integral) and int(k) >= 0 for k in listed) or len(
        set(listed)
    ) < len(listed):
        raise ValueError(
            f"sites: expected a site number or a list of different ones, got {sites!r}."
        )
    return tuple(map(int, listed))


def _numbers(value: object, argument: str, kind: type = float) -> np.ndarray:
    try:
        array = np.array(value, dtype=complex)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{argument}: a state takes plain numbers, not symbols or values traced by JAX; got "
            f"{type(value).__name__}. Make one state for each value, or prepare it with a pulse "
            "whose amplitude is in params."
        ) from error
    if kind is float and array.imag.any():
        raise TypeError(f"{argument}: expected real numbers, got complex ones.")
    return array.real if kind is float else array


def _spins(rows: np.ndarray, sites: Any, text: str) -> State:
    chosen = _sites(sites)
    whole = rows.ndim == 2 and chosen is None
    chosen = tuple(range(len(rows))) if whole else chosen
    if rows.ndim == 2 and chosen is not None and len(rows) != len(chosen):
        raise ValueError(f"vector, sites: got {len(rows)} Bloch vectors for {len(chosen)} sites.")
    return State((Part(SPIN, chosen, rows, whole=whole),), text)


def up(sites: Any = None) -> State:
    """σz = +1 on the given sites. Without sites: on all that no other factor names."""
    return _spins(np.array([0.0, 0, 1]), sites, f"up({'' if sites is None else sites})")


def down(sites: Any = None) -> State:
    """σz = −1 on the given sites, or on all."""
    return _spins(np.array([0.0, 0, -1]), sites, f"down({'' if sites is None else sites})")


def mixed(sites: Any = None) -> State:
    """The fully mixed state on the given sites, or on all."""
    return _spins(np.zeros(3), sites, f"mixed({'' if sites is None else sites})")


def bloch(vector: Any, sites: Any = None) -> State:
    """⟨σ⟩ = vector, of length at most 1: shape (3,) for all sites alike, or (N, 3)."""
    rows = _numbers(vector, "vector")
    if (
        rows.ndim not in (1, 2)
        or rows.shape[-1] != 3
        or not rows.size
        or not np.isfinite(rows).all()
    ):
        raise ValueError(
            f"vector: expected finite numbers of shape (3,) or (N, 3), got shape {rows.shape}."
        )
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    if lengths.max() > 1 + 1e-6:
        raise ValueError(
            f"vector: a Bloch vector cannot be longer than 1, got length {lengths.max():.6g}. "
            "Normalise it; its components are ⟨σx⟩, ⟨σy⟩, ⟨σz⟩."
        )
    shown = rows.tolist() if rows.ndim == 1 else f"<{len(rows)} vectors>"
    return _spins(
        rows / np.maximum(lengths, 1),
        sites,
        f"bloch({shown}{'' if sites is None else f', {sites}'})",
    )


def bell(name: str, *, sites: Any = (0, 1)) -> State:
    """ "phi+", "phi-" = (↑↑ ± ↓↓)/√2, or "psi+", "psi-" = (↑↓ ± ↓↑)/√2."""
    if name not in _BELL:
        raise ValueError(f"name: expected one of {tuple(_BELL)}, got {name!r}.")
    if len(pair := _sites(sites) or ()) != 2:
        raise ValueError(f"sites: a Bell state needs two different sites, got {sites!r}.")
    return State((Part(SPIN, pair, np.zeros(3), name),), f"bell({name!r}, sites={pair})")


def _gaussian(
    mode: Any, text: str, alpha: Any = 0, n: Any = 0, r: Any = 0, phase: Any = 0
) -> State:
    family, sites = None, None
    if isinstance(mode, str):
        family = mode_family(mode)
    elif mode is not None:
        found = list(mode._polynomial.sites) if isinstance(mode, Operator) else []
        if (
            len(found) != 1
            or not is_mode(found[0][0])
            or mode != boson(mode_name(found[0][0]), found[0][1])
        ):
            raise ValueError(
                f"mode: expected an operator from kt.boson or a mode's name, got {mode!r}."
            )
        family, sites = found[0][0], _sites(found[0][1])
    alpha = _numbers(alpha, "alpha", complex)
    rest = _numbers(n, "occupation"), _numbers(r, "r"), _numbers(phase, "phase")
    rows = np.stack(np.broadcast_arrays(alpha.real, alpha.imag, *rest), axis=-1)
    if not np.isfinite(rows).all() or (rows[..., 2] < 0).any() or rows.ndim > 2:
        raise ValueError(
            f"{text}: expected finite numbers or lists of them, and no negative occupation."
        )
    if rows.ndim == 2 and (family is None or sites is not None):
        raise ValueError(
            f"mode: one value per site needs an indexed mode, as kt.boson('a', i); got {mode!r}."
        )
    sites = tuple(range(len(rows))) if rows.ndim == 2 else sites
    return State((Part(family, sites, rows, whole=rows.ndim == 2),), text)


def vacuum(mode: Any = None) -> State:
    """The vacuum of a mode. `mode` is `kt.boson(...)` or its name; without it, every other mode."""
    return _gaussian(mode, f"vacuum({'' if mode is None else mode})")


def coherent(alpha: Any, mode: Any = None) -> State:
    """|α⟩. For an indexed mode, `alpha` may hold one value per site."""
    return _gaussian(mode, f"coherent({alpha}, {mode})", alpha=alpha)


def thermal(occupation: Any, mode: Any = None) -> State:
    """The thermal state with ⟨a†a⟩ = occupation."""
    return _gaussian(mode, f"thermal({occupation}, {mode})", n=occupation)


def squeezed(r: Any, mode: Any = None, *, phase: Any = 0.0, alpha: Any = 0.0) -> State:
    """D(α) exp[(z̄a² − za†²)/2]|0⟩ with z = r·e^{i·phase}. For phase 0, Re α is squeezed."""
    text = f"squeezed({r}, {mode}, phase={phase}, alpha={alpha})"
    return _gaussian(mode, text, alpha=alpha, r=r, phase=phase)
