"""Runs that go, on purpose, where the method is not to be trusted."""

import warnings
from typing import Any

import keldyshtwa as kt


def simulate_quietly(*arguments: Any, **options: Any) -> kt.Result:
    """Leaves it to the caller to report `cautions`. Any other warning is passed on."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = kt.simulate(*arguments, progress=False, **options)
    for each in caught:
        if str(each.message) not in result.cautions:
            warnings.warn(each.message, stacklevel=2)
    return result
