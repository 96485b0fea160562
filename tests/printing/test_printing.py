import re
import runpy
import shutil
import subprocess
from pathlib import Path

import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa import sminus, sx, sz
from tests.oracles import ATOM

ACTIONS = Path(__file__).parents[2] / "actions"


def test_the_atom_reads_as_in_a_textbook():
    assert str(kt.derive(ATOM).sde).splitlines() == [
        "  dθ = [− Ω sin(φ) + Γ (cot(θ) + csc(θ)/√3)] dt",
        "  dφ = [Δ − Ω cos(φ) cot(θ)] dt + √Γ √(2 cot²(θ) + 2 cot(θ) csc(θ)/√3 + 1) dW",
    ]


def test_every_stage_shows_what_it_dropped_in_every_form():
    derivation = kt.derive(kt.Model(H=sz(0) * sz(1)))
    for stage in (derivation, derivation.keldysh.truncate(), derivation.decoupled, derivation.sde):
        for shown in (str(stage), stage.latex(), stage._repr_markdown_(), stage._repr_latex_()):
            assert "Dropped: the second order of the Hamiltonian" in shown


def test_sums_over_distinct_sites_are_shown_as_such():
    i, j = kt.indices("i j", sp.Symbol("N"))
    sde = kt.derive(kt.Model(H=kt.Sum(sz(i) * sz(j), i, j, distinct=True) / 2)).sde
    assert "dφ[n] = Σ_{i≠n} 2 √3 cos(θ[i]) dt" in str(sde)
    assert r"\sum_{i \ne n} 2\,\sqrt{3}\,\cos \theta_{i}" in sde.latex()


def test_a_singular_coupling_is_shown_with_its_restriction():
    i, j = kt.indices("i j", sp.Symbol("N"))
    H = kt.Sum((1 + sz(i)) * (1 + sz(j)) / abs(i - j) ** 6, i, j, distinct=True)
    shown = str(kt.derive(kt.Model(H=H)))
    assert "Σ_{i≠n}" in shown and "Σ_{i,j}" not in shown and "Σ_{i} " not in shown


def test_a_creation_operator_has_a_dagger():
    a = kt.boson("a")
    assert (a.dag() * a).latex() == r"a^{\dagger}\,a"


def documents():
    u, u_q, odd = sp.symbols("u u_q Ω_drive")
    names = (
        "driven_decay",
        "two_ising_spins",
        "driven_waveguide",
        "bose_hubbard_chain",
        "tavis_cummings",
    )
    models = [runpy.run_path(str(ACTIONS / f"{name}.py"))["model"] for name in names]
    pulse = (
        sp.Piecewise((odd, kt.t < 1), (0, True)) + kt.sampled([0, 1], [0, 1]) + sp.Symbol("lambda")
    )
    sde = kt.derive(ATOM).sde
    return [
        *map(kt.derive, models),
        kt.derive(
            kt.Model(
                H=pulse * sx(),
                jumps=[kt.Channel([sminus(0), sminus(1)], rate=[[1, 0.5], [0.5, 1]])],
            )
        ),
        kt.derive(models[-1], product="ordinary"),
        kt.derive(models[1], time="imaginary"),
        kt.compare_products(ATOM),
        kt.Action(u_q * (kt.dot(u, 2) + u) + sp.I * u_q**2, fields=[u], responses=[u_q]).decouple(),
        sde.cartesian(),
        sde.stratonovich(),
    ]


def test_the_latex_is_ascii_and_balanced_and_compiles_where_there_is_a_compiler(tmp_path):
    head, tail = kt.derive(ATOM).latex().split(kt.derive(ATOM).latex(document=False))
    source = head + "".join(each.latex(document=False) for each in documents()) + tail
    assert source.isascii() and source.count("{") == source.count("}")
    for line in source.splitlines():
        assert len(re.findall(r"\\left\b", line)) == len(re.findall(r"\\right\b", line))
    if shutil.which("pdflatex"):
        (tmp_path / "all.tex").write_text(source)
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, errors="replace"
        )
        assert done.returncode == 0, done.stdout[-1500:]


def test_stages_are_immutable():
    derivation = kt.derive(ATOM)
    for stage in (
        ATOM,
        derivation,
        derivation.step_weight,
        derivation.action,
        derivation.decoupled,
        derivation.sde,
    ):
        with pytest.raises(AttributeError):
            stage.fields = ()
