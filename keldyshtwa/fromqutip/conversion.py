"""`from_qutip`: reads a `Qobj`, and decides whether it is an operator or a state."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import scipy.sparse

from keldyshtwa.numerics.inputs.initial import State
from keldyshtwa.operators.operator import Operator

from .decomposing import operator_of
from .factorising import state_of
from .tensorfactors import TensorSite, read_factors

if TYPE_CHECKING:
    from qutip import Qobj

_NEARLY, _MAX_DIAGONALISED, _MAX_DENSITY = 1e-4, 1024, 4096


def _matrix(qobj: Any) -> scipy.sparse.csr_array:
    try:
        import qutip
    except ImportError as error:
        raise ImportError("from_qutip needs QuTiP: pip install qutip.") from error
    if not isinstance(qobj, qutip.Qobj):
        raise TypeError(
            f"qobj: expected one qutip.Qobj, got {type(qobj).__name__}. Convert a list entry by "
            "entry, and multiply a constant operator by a function of kt.t."
        )
    rows, columns = qobj.dims
    square = rows == columns and not qobj.issuper
    if not (qobj.isket or square) or prod(rows) != qobj.shape[0]:
        raise ValueError(
            f"qobj: expected a ket or a square operator on a full tensor product, got the type "
            f"{qobj.type!r} with dims {qobj.dims}. For a bra, pass qobj.dag(); for a Liouvillian, "
            "its H and each of its c_ops."
        )
    sparse = isinstance(qobj.data, qutip.data.CSR | qutip.data.Dia)
    matrix = scipy.sparse.csr_array(qobj.data_as() if sparse else qobj.full())
    if not np.isfinite(matrix.data).all():
        raise ValueError("qobj: some of its entries are NaN or infinite.")
    return matrix


def _may_be_a_state(matrix: scipy.sparse.csr_array) -> bool:
    diagonal = matrix.diagonal()
    flaws = abs(diagonal.sum() - 1), -diagonal.real.min(), abs(matrix - matrix.conj().T).max()
    if max(flaws) > _NEARLY:
        return False
    return len(diagonal) > _MAX_DIAGONALISED or np.linalg.eigvalsh(matrix.toarray())[0] > -_NEARLY


def from_qutip(
    qobj: Qobj,
    *,
    sites: TensorSite | Sequence[TensorSite] | None = None,
    kind: Literal["operator", "state"] | None = None,
) -> Operator | State:
    """An operator or a product state from QuTiP. It inverts `Model.to_qutip`.

    `basis(2, 0)` is up, and the first level of a large spin has m = S. On modes and large spins, an
    operator must be a polynomial of degree up to 8. A state must be a product of Bell pairs and of
    states of single sites, in which modes are Gaussian and large spins coherent or fully mixed.

    Args:
        qobj: an operator, a ket or a density matrix.
        sites: what each tensor factor is, in their order: the number of a spin-1/2, a mode from
            `boson`, a family from `spin` or `levels` for its next site, or (family, site). By
            default the spins 0, 1, …, and then every factor must have dimension 2.
        kind: "operator" or "state". A positive matrix of trace 1 needs it, since it may be either.
            Otherwise a ket is a state, and a matrix an operator.

    Returns:
        An `Operator`, or a `State` of just those sites.

    Example:
        >>> import qutip
        >>> kt.from_qutip(qutip.tensor(qutip.sigmaz(), qutip.sigmam())) == kt.sz(0) * kt.sminus(1)
        True
        >>> a, absorbed = kt.boson("a"), qutip.tensor(qutip.destroy(10), qutip.sigmap())
        >>> kt.from_qutip(absorbed, sites=[a, 0]) == a * kt.splus()
        True
        >>> kt.from_qutip(qutip.basis(2, 1))
        bloch([0, 0, -1], 0)
    """
    if kind not in (None, "operator", "state"):
        raise ValueError(f"kind: expected 'operator', 'state' or None, got {kind!r}.")
    matrix = _matrix(qobj)
    factors = read_factors(sites, qobj.dims[0])
    if matrix.shape[0] > matrix.shape[1]:
        if kind == "operator":
            raise ValueError("kind: a ket is no operator. For its projector, pass qobj.proj().")
        return state_of(matrix.toarray()[:, 0], factors)
    if kind == "state":
        if matrix.shape[0] > _MAX_DENSITY:
            raise ValueError(
                f"qobj: a density matrix may have {_MAX_DENSITY} rows, and this has "
                f"{matrix.shape[0]}. Convert its factors with sites=, and join them with *."
            )
        return state_of(matrix.toarray(), factors)
    if kind is None and factors and _may_be_a_state(matrix):
        raise ValueError(
            "kind: qobj is positive and has trace 1, so it may be a density matrix or an operator "
            "such as a projector. Pass kind='state' or kind='operator'."
        )
    return operator_of(matrix, factors)
