"""Coupling matrices of common geometries."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .coupling import Coupling, check_dense
from .formats import Diagonal, LowRank, Ordered
from .spectrum import outer


def _count(value: Any, argument: str) -> int:
    if not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{argument}: expected a positive integer, got {value!r}.")
    return int(value)


def _rate(gamma: Any) -> float:
    if np.ndim(gamma) or not np.isfinite(float(gamma)) or gamma < 0:
        raise ValueError(f"gamma: expected one non-negative rate, got {gamma!r}.")
    return float(gamma)


def _positions(positions: ArrayLike, dimensions: Sequence[int]) -> np.ndarray:
    points = np.asarray(positions, dtype=float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not len(points) or points.shape[1] not in dimensions:
        raise ValueError(
            f"positions: expected shape (sites,) or (sites, d) with d in {tuple(dimensions)}, "
            f"got {np.shape(positions)}."
        )
    if not np.isfinite(points).all():
        raise ValueError("positions: some coordinates are NaN or infinite.")
    return points


def _separations(points: np.ndarray, box: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Difference vectors and distances, with 1 on the diagonal of the distances."""
    check_dense((len(points), len(points)), "Couplings between all pairs")
    vectors = points[:, None] - points[None]
    if box is not None:
        vectors -= box * np.round(vectors / box)
    distances = np.linalg.norm(vectors, axis=-1) + np.eye(len(points))
    if not distances.all():
        first, second = np.argwhere(distances == 0)[0]
        raise ValueError(
            f"positions: sites {first} and {second} are at one place, where the coupling "
            "diverges. Move them apart, or use a collective jump for the small-volume limit."
        )
    return vectors, distances


def graph(
    edges: Iterable[Sequence[float]], *, sites: int | None = None, strength: float = 1.0
) -> scipy.sparse.csr_array:
    """The symmetric matrix of a list of edges.

    Args:
        edges: each is (m, n), with weight 1, or (m, n, weight). Repeated edges add up.
        sites: the number of sites. By default, one more than the highest that an edge names.
        strength: a factor for the whole matrix.

    Returns:
        A sparse matrix of shape (sites, sites), with each edge at (m, n) and at (n, m).

    Example:
        >>> kt.couplings.graph([(0, 1), (1, 2, 0.5)]).toarray()
        array([[0. , 1. , 0. ],
               [1. , 0. , 0.5],
               [0. , 0.5, 0. ]])
    """
    rows, columns, weights = [], [], []
    for edge in edges:
        if len(edge) not in (2, 3) or any(k != int(k) or k < 0 for k in edge[:2]):
            raise ValueError(f"edges: expected (m, n) or (m, n, weight), got {edge!r}.")
        if edge[0] == edge[1]:
            raise ValueError(f"edges: {edge!r} joins a site to itself. Leave it out.")
        rows.append(int(edge[0]))
        columns.append(int(edge[1]))
        weights.append(float(edge[2]) if len(edge) == 3 else 1.0)
    needed = max(rows + columns, default=0) + 1
    count = needed if sites is None else _count(sites, "sites")
    if count < needed:
        raise ValueError(f"sites: the edges name site {needed - 1}, so {count} sites are too few.")
    half = scipy.sparse.csr_array((weights, (rows, columns)), shape=(count, count))
    return strength * (half + half.T)


def lattice(
    shape: Sequence[int], *, periodic: bool | Sequence[bool] = False, strength: float = 1.0
) -> scipy.sparse.csr_array:
    """Nearest neighbours on a hypercubic lattice, with sites numbered in row-major order.

    Args:
        shape: the number of sites along each axis.
        periodic: whether the ends are joined, for all axes or for each. An axis of length two has
            one bond either way.
        strength: a factor for the whole matrix.

    Returns:
        A sparse matrix of shape (sites, sites), with each bond at (m, n) and at (n, m).

    Example:
        >>> kt.couplings.lattice((2, 3)).sum(axis=1)  # the neighbours of each site
        array([2., 3., 2., 2., 3., 2.])
    """
    lengths = [_count(length, "shape") for length in np.atleast_1d(shape)]
    sites = np.arange(np.prod(lengths)).reshape(lengths)
    half = scipy.sparse.csr_array((sites.size, sites.size))
    for axis, closed in enumerate(np.broadcast_to(periodic, len(lengths))):
        line = np.moveaxis(sites, axis, 0)
        bonds = len(line) if closed and len(line) > 2 else len(line) - 1
        ends = line[:bonds].ravel(), np.roll(line, -1, axis=0)[:bonds].ravel()
        half = half + scipy.sparse.csr_array((np.ones(len(ends[0])), ends), shape=half.shape)
    return strength * (half + half.T)


def chain(sites: int, *, periodic: bool = False, strength: float = 1.0) -> scipy.sparse.csr_array:
    """Nearest neighbours on a line or a ring.

    Args:
        sites: the number of sites.
        periodic: whether the last site is joined to the first.
        strength: a factor for the whole matrix.

    Returns:
        A sparse matrix of shape (sites, sites), with each bond at (m, n) and at (n, m).

    Example:
        >>> kt.couplings.chain(4, periodic=True).toarray()[0]
        array([0., 1., 0., 1.])
    """
    return lattice([_count(sites, "sites")], periodic=periodic, strength=strength)


def power_law(
    positions: ArrayLike, *, exponent: float, strength: float = 1.0, box: ArrayLike | None = None
) -> np.ndarray:
    """Couplings that fall off as a power of the distance.

    Args:
        positions: of shape (sites,) or (sites, d), in up to three dimensions.
        exponent: the power, 3 for dipoles and 6 for van der Waals forces.
        strength: the coupling at distance 1.
        box: the period along each axis. Distances are then those to the nearest image.

    Returns:
        The dense matrix `strength / distance**exponent`, zero on the diagonal.

    Example:
        >>> kt.couplings.power_law([0, 1, 2], exponent=3)[0]
        array([0.   , 1.   , 0.125])
    """
    _, distances = _separations(_positions(positions, (1, 2, 3)), box)
    return strength * (1 - np.eye(len(distances))) / distances**exponent


def uniform(sites: int, *, strength: float = 1.0, diagonal: float | None = None) -> Coupling:
    """The same coupling between all sites.

    Args:
        sites: the number of sites.
        strength: the value of every entry.
        diagonal: another value for the entries on the diagonal.

    Returns:
        A `Coupling` whose product with a vector costs O(N).

    Example:
        >>> kt.couplings.uniform(2, strength=0.5, diagonal=1).toarray()
        array([[1. , 0.5],
               [0.5, 1. ]])
    """
    ones = np.ones((1, _count(sites, "sites")))
    extra = () if diagonal is None else (Diagonal(ones[0] * (diagonal - strength)),)
    return Coupling((int(sites), int(sites)), (LowRank(strength * ones, ones), *extra))


def low_rank(vectors: ArrayLike, *, weights: ArrayLike = 1.0) -> Coupling:
    """The matrix Σ_r weights[r] v_r v_r†, as of sites that share a few modes.

    Args:
        vectors: the v_r as columns, of shape (sites, rank), or (sites,) for one. May be complex.
        weights: one number for all vectors, or one for each.

    Returns:
        A `Coupling` whose product with a vector costs O(N · rank).

    Example:
        >>> kt.couplings.low_rank([1, -1], weights=2).toarray()
        array([[ 2., -2.],
               [-2.,  2.]])
    """
    columns = np.asarray(vectors) * 1.0
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim != 2 or np.shape(weights) not in ((), columns.shape[1:]):
        raise ValueError(
            f"vectors, weights: expected shapes (sites, rank) and (rank,), got "
            f"{np.shape(vectors)} and {np.shape(weights)}."
        )
    return outer(columns * np.asarray(weights), columns)


def _rates(gamma: ArrayLike, sites: int) -> np.ndarray:
    """One rate for all atoms, or one for each."""
    if not np.ndim(gamma):
        return np.array(_rate(gamma))
    rates = np.asarray(gamma)
    if rates.shape != (sites,) or rates.dtype.kind not in "iuf":
        raise ValueError(
            f"gamma: expected one real rate, or one for each of the {sites} atoms; got the shape "
            f"{rates.shape} and the type {rates.dtype}."
        )
    if (bad := ~(np.isfinite(rates) & (rates >= 0))).any():
        raise ValueError(
            f"gamma: a rate is finite and not negative, but that of atom {bad.argmax()} is "
            f"{rates[bad.argmax()]}."
        )
    return rates.astype(float)


def _dipoles(polarization: ArrayLike, sites: int) -> np.ndarray:
    """One vector for all atoms, or one for each."""
    expected = f"polarization: expected a non-zero 3-vector, or an array ({sites}, 3) of them"
    try:
        dipoles = np.asarray(polarization, dtype=complex)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}; got {polarization!r}.") from error
    if dipoles.shape not in ((3,), (sites, 3)):
        raise ValueError(f"{expected}; got the shape {dipoles.shape}.")
    lengths = np.linalg.norm(dipoles.reshape(-1, 3), axis=1)
    if (bad := ~(np.isfinite(lengths) & (lengths > 0))).any():
        raise ValueError(
            f"{expected}; that of atom {bad.argmax()} has the length {lengths[bad.argmax()]}. For "
            "an atom that does not radiate, set its gamma to 0."
        )
    return dipoles


def _green(
    overlap: float | np.ndarray, along: np.ndarray, phase: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Im and Re of the Green's tensor between two dipoles d and d′ at the distance kr = `phase`.

    Both are linear in `overlap` = d*·d′ and `along` = (d*·r̂)(r̂·d′), which must be real here.
    """
    green = np.exp(1j * phase) * (
        (overlap - along) / phase + (overlap - 3 * along) * (1j / phase**2 - 1 / phase**3)
    )
    # Close by, the terms of the imaginary part cancel. Its series is then good to rounding.
    series = (
        2 / 3 * overlap
        - (2 * overlap - along) * phase**2 / 15
        + (3 * overlap - 2 * along) * phase**4 / 420
    )
    return np.where(phase < 0.01, series, green.imag), green.real


def _between_dipoles(
    dipoles: np.ndarray, vectors: np.ndarray, distances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """d_m*·Im G·d_n and d_m*·Re G·d_n for unit dipoles."""
    phase = 2 * np.pi * distances
    if dipoles.ndim == 1:
        along = np.abs(vectors @ dipoles / distances / np.linalg.norm(dipoles)) ** 2
        return _green(1, along, phase)
    units = dipoles / np.linalg.norm(dipoles, axis=1, keepdims=True)
    projected = np.einsum("mnx,nx->mn", vectors, units) / distances  # r̂_mn·d_n, and r̂_nm = −r̂_mn
    overlap, along = units.conj() @ units.T, -projected.T.conj() * projected
    parts = np.array(_green(overlap.real, along.real, phase))
    if overlap.imag.any() or along.imag.any():
        parts = parts + 1j * np.array(_green(overlap.imag, along.imag, phase))
    rates, shifts = (parts + parts.conj().swapaxes(1, 2)) / 2  # Hermitian to the last digit
    return (rates, shifts) if rates.imag.any() or shifts.imag.any() else (rates.real, shifts.real)


def free_space(
    positions: ArrayLike, *, gamma: ArrayLike = 1.0, polarization: ArrayLike = (0, 0, 1)
) -> tuple[np.ndarray, np.ndarray]:
    """The rates and shifts of dipoles in vacuum: the paper's `eq:3d_gamma`, `eq:3d_j`.

    All atoms have one transition frequency. With the Green's tensor G, Γ_mn is proportional to
    √(γ_m γ_n) d_m*·Im G·d_n, and J_mn to the same with −Re G/2.

    Args:
        positions: in wavelengths, of shape (sites,) or (sites, d). Missing coordinates are zero.
        gamma: the decay rate of an atom alone: one for all, or of shape (sites,).
        polarization: the direction d of the dipoles, of shape (3,) or (sites, 3). It is normalised,
            and may be complex: the dipole operator is d σ⁻ + d* σ⁺, so that (1, 1j, 0) turns from
            x to y.

    Returns:
        The dense Hermitian matrices (Γ, J). Γ is the rate of a `Channel` with the jump σ⁻, and
        H = Σ_{m≠n} J_mn σ⁺_m σ⁻_n. Only complex dipoles that differ make them complex.

    Example:
        >>> Gamma, J = kt.couplings.free_space([0, 0.5])
        >>> Gamma[0].round(3)  # −3/(2π²) at half a wavelength
        array([ 1.   , -0.152])
        >>> crossed = [(0, 1, 0), (0, 0, 1)]
        >>> kt.couplings.free_space([0, 0.5], gamma=[1, 2], polarization=crossed)[0]
        array([[1., 0.],
               [0., 2.]])
    """
    points = _positions(positions, (1, 2, 3))
    own, dipoles = _rates(gamma, len(points)), _dipoles(polarization, len(points))
    vectors, distances = _separations(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))
    rates, shifts = _between_dipoles(dipoles, vectors, distances)
    scale, apart = np.sqrt(np.outer(own, own)) if own.ndim else own, 1 - np.eye(len(points))
    return scale * (1.5 * rates * apart + 1 - apart), -0.75 * scale * shifts * apart


def waveguide(
    positions: ArrayLike, *, gamma: float = 1.0, chirality: float = 0.0
) -> tuple[Coupling, Coupling]:
    """The rates and shifts of atoms on a waveguide.

    For chirality 0 this is the paper's `eq:wellenleier_green`, J − iΓ/2 = −i (gamma/2) exp(2πi |z_m
    − z_n|).

    Args:
        positions: in wavelengths, of shape (sites,) and in any order. Of two atoms at one place,
            the first listed is upstream.
        gamma: the rate at which one atom emits into the waveguide.
        chirality: from −1 to 1. The share (1 + chirality)/2 goes towards larger positions.

    Returns:
        The couplings (Γ, J). Γ is the rate of a `Channel` with the jump σ⁻, and
        H = Σ_{m≠n} J_mn σ⁺_m σ⁻_n. A product with a vector costs O(N).

    Example:
        >>> Gamma, J = kt.couplings.waveguide([0, 0.25])
        >>> print(Gamma[0, 1].round(6), J[0, 1].round(6))
        0.0 0.5
    """
    places, gamma = _positions(positions, (1,))[:, 0], _rate(gamma)
    if not -1 <= chirality <= 1:
        raise ValueError(f"chirality: expected a number from -1 to 1, got {chirality!r}.")
    order = np.argsort(places, kind="stable").astype(np.int32)
    shuffle = (order, np.argsort(order).astype(np.int32)) if (np.diff(order) < 0).any() else ()
    waves = np.array([np.cos(2 * np.pi * places), np.sin(2 * np.pi * places)])
    turned = np.array([waves[1], -waves[0]])

    # Σ_r waves[r, m] waves[r, n] = cos k(z_m − z_n); with `turned` on the left it is the sine.
    def signed(left: np.ndarray) -> Ordered:
        return Ordered(left[:, order], waves[:, order], *(shuffle or (None, None)))

    shape, one_way = (len(places), len(places)), gamma * chirality
    rates = (LowRank(gamma * waves, waves),), (LowRank(one_way * turned, waves),) * bool(chirality)
    shifts = (signed(gamma / 2 * turned),), (signed(-one_way / 2 * waves),) * bool(chirality)
    return Coupling(shape, *rates), Coupling(shape, *shifts)
