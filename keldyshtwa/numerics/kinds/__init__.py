"""The numerical side of each kind of site, behind the interface of `kind.py`."""

from . import large, levels, mode, own, spin  # noqa: F401 (a kind is known once its class is defined)
