"""The kinds of site. Each owns all that is particular to it, behind the interface of `kind.py`."""

from . import large, levels, matched, mode, own, spin  # noqa: F401 (a kind is known once its class is defined)
