"""Which site each factor of a tensor product is."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from keldyshtwa.operators.families import Levels, Spin
from keldyshtwa.operators.letters import boson, sz
from keldyshtwa.operators.operator import Operator
from keldyshtwa.sites.kind import Kind, kind_of
from keldyshtwa.sites.naming import check_names

TensorSite: TypeAlias = int | Operator | Spin | Levels | tuple[Spin | Levels, int]
"""The number of a spin-1/2, a mode, a family, or a family with the number of one of its sites."""

_CHOICES = (
    "a number for a spin-1/2, kt.boson('a') for a mode, a family from kt.spin or kt.levels, or a "
    "pair (family, site)"
)


class TensorFactor(NamedTuple):
    """`owner` is the family or the annihilation operator; None for the spins of `sx`."""

    owner: Spin | Levels | Operator | None
    family: str
    site: int
    size: int

    @property
    def kind(self) -> Kind:
        return kind_of(self.family)

    def __str__(self) -> str:
        return self.kind.describe(self.site)


def _is_site(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0


def _factor(entry: object, size: int, seen: Counter[str]) -> TensorFactor:
    if isinstance(entry, numbers.Integral) and _is_site(entry):
        [(family, _)] = sz().core.polynomial.sites
        return TensorFactor(None, family, int(entry), size)
    if isinstance(entry, Spin | Levels):
        return TensorFactor(entry, entry.core, seen[entry.core], size)
    if isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], Spin | Levels):
        if _is_site(entry[1]):
            return TensorFactor(entry[0], entry[0].core, int(entry[1]), size)
    elif isinstance(entry, Operator) and len(sites := entry.core.polynomial.sites) == 1:
        [(family, site)] = sites
        kind = kind_of(family)
        if kind.has_amplitude and isinstance(site, int) and entry == boson(kind.name, site):
            return TensorFactor(entry, family, site, size)
    raise TypeError(f"sites: each entry is {_CHOICES}; got {entry!r}.")


def _check_size(factor: TensorFactor, number: int) -> None:
    levels = factor.kind.levels
    if levels is not None and not levels.is_number:
        raise ValueError(
            f"sites: the length of {factor} is a symbol, and a matrix holds for one length only. "
            f"Pass {factor.owner}.subs(…) with S = {(factor.size - 1) / 2:g}."
        )
    if levels is not None and levels != factor.size:
        raise ValueError(
            f"sites: {factor} has {levels} levels, but factor {number} of qobj has {factor.size}. "
            "List the sites in the order of the tensor product."
        )


def read_factors(
    sites: TensorSite | Sequence[TensorSite] | None, dims: Sequence[int]
) -> list[TensorFactor]:
    if sites is None:
        if list(dims) == [1]:  # what `to_qutip` makes of a model without sites
            return []
        if set(dims) != {2}:
            raise ValueError(
                f"sites: qobj has factors of the dimensions {list(dims)}, and only those of 2 are "
                f"taken for spins. Say what each factor is, in a list: {_CHOICES}."
            )
        sites = range(len(dims))
    single = isinstance(sites, str) or not hasattr(sites, "__iter__")
    pair = isinstance(sites, tuple) and len(dims) == 1 and len(sites) == 2
    entries = [sites] if single or pair else list(sites)  # type: ignore[arg-type]
    if len(entries) != len(dims):
        raise ValueError(
            f"sites: expected one entry for each of the {len(dims)} factors of qobj, whose "
            f"dimensions are {list(dims)}; got {len(entries)}."
        )
    factors: list[TensorFactor] = []
    for number, (entry, size) in enumerate(zip(entries, dims, strict=True)):
        factor = _factor(entry, size, Counter(each.family for each in factors))
        _check_size(factor, number)
        if any((each.family, each.site) == (factor.family, factor.site) for each in factors):
            raise ValueError(f"sites: {factor} is named twice. Give each factor its own site.")
        factors.append(factor)
    check_names({factor.family for factor in factors})
    return factors
