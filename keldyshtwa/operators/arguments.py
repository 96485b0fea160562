"""The types of the arguments that many public functions share."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import scipy.sparse
import sympy as sp
from numpy.typing import ArrayLike

from keldyshtwa.algebra.symbols import Index
from keldyshtwa.couplings.coupling import Coupling

Scalar: TypeAlias = complex | sp.Expr
"""A number or a SymPy expression."""

SiteLabel: TypeAlias = int | Index | sp.Mod
"""A site's number, an index, or a neighbour on a ring such as (i + 1) % N."""

Numbers: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix | Coupling
"""A number, an array, or a matrix in any storage."""

Rate: TypeAlias = Scalar | Numbers | sp.MatrixBase
"""One rate, a rate per site or a rate matrix."""

# A mapping's type of key has to match exactly, so each is listed.
Params: TypeAlias = (
    Mapping[str, Numbers] | Mapping[sp.Symbol, Numbers] | Mapping[sp.Basic | str, Numbers]
)
"""The values of symbols and arrays, by symbol or by name."""

Sweep: TypeAlias = (
    Mapping[str, ArrayLike] | Mapping[sp.Symbol, ArrayLike] | Mapping[sp.Basic | str, ArrayLike]
)
"""A list of values for each parameter, by symbol or by name."""

Replaced: TypeAlias = (
    Mapping[str, Scalar]
    | Mapping[sp.Basic, Scalar]
    | Mapping[sp.Basic | str, Scalar]
    | sp.Basic
    | str
)
"""What `subs` takes first: values by symbol or by name, or one such key."""

FilePath: TypeAlias = str | os.PathLike[str]
"""The path of a file."""

Sizes: TypeAlias = Mapping[str, int] | Mapping[sp.Symbol, int]
"""Numbers of sites, by symbol or by name."""

Cutoff: TypeAlias = int | Mapping[str, int]
"""The number of Fock states of every mode, or such numbers by name."""

Symbols: TypeAlias = sp.Symbol | Sequence[sp.Symbol]
"""One SymPy symbol or a list of them."""

Entries: TypeAlias = sp.Expr | sp.MatrixBase | Sequence[Scalar] | Sequence[Sequence[Scalar]]
"""A column or a matrix of expressions, in SymPy or as lists."""
