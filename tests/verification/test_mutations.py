"""Faults in what both symbolic routes share, put into a copy of the source."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import keldyshtwa as kt

MUTATIONS = {
    "the terms of coinciding sites are dropped": (
        "algebra/sitewise.py",
        "if multiplicative else _partitions(",
        "if True else _partitions(",
    ),
    "every rate is doubled": (
        "operators/dissipator.py",
        "(summand * self.rate)",
        "(summand * self.rate * 2)",
    ),
    "a rate matrix is transposed": (
        "operators/dissipator.py",
        "row, column = orders.pop()",
        "column, row = orders.pop()",
    ),
    "sigma y is flipped": (
        "sites/spin.py",
        "[[0, -sp.I], [sp.I, 0]]",
        "[[0, sp.I], [-sp.I, 0]]",
    ),
    "compose does not differentiate the inner coefficients": (
        "phasespace/differential.py",
        "return map_sites(paired(outer, inner), _compose)",
        "return outer * inner",
    ),
}
SCRIPT = """
import sympy as sp, keldyshtwa as kt
i, j = kt.indices("i j", sp.Symbol("N"))
channel = kt.Channel(kt.sminus(i), rate=sp.IndexedBase("G")[i, j])
model = kt.Model(H=kt.Sum(kt.sx(i), i), jumps=[channel])
derivation = kt.derive(model)
agree = kt.compare(derivation.sde, kt.correspondence_sde(model)).agree
print(agree, kt.verify(derivation).holds)
"""


@pytest.mark.parametrize("name", [None, *MUTATIONS])
def test_verify_fails_where_the_two_routes_agree_on_a_wrong_answer(tmp_path, name):
    copy = shutil.copytree(Path(kt.__file__).parent, tmp_path / "keldyshtwa")
    if name:
        file, old, new = MUTATIONS[name]
        source = (copy / file).read_text("utf-8")
        assert source.count(old) == 1, "The source has changed: word the mutation anew."
        (copy / file).write_text(source.replace(old, new), "utf-8")
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert run.stdout.split() == ["True", str(name is None)], run.stderr
