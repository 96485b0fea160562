"""A derivation is as short as a textbook's, and holds no name that a reader does not know."""

import re
import shutil
import subprocess

import pytest
import sympy as sp

import keldyshtwa as kt
from keldyshtwa.pathintegral.chapters import STAGES
from keldyshtwa.printing.formulas import latex, text, with_moduli
from tests.printing.pages import FILES, MODELS, N, derived, i, i4

PAGES = {"kerr_oscillator": (1, 60), "dicke_decay": (2, 65), "driven_waveguide": (3, 120)}
INTERNAL = (
    r"Mod\(|conj\(|Dummy|_\d+\]|\^[0-9a-f]{3}\b|tilde|alpha|theta|Bracket|Conjugate|Part\(|_channel"
    r"|_group|\bre\(|\bim\(|U\[|Kronecker|OffDiagonal|[xy](_q)?_[ab]|′\[|\*\*"
)


def compiled(source, folder):
    (folder / "page.tex").write_text(source)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout[-1500:]
    return int(re.search(r"\((\d+) page", done.stdout)[1])


needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


@needs_latex
@pytest.mark.parametrize("name", PAGES)
def test_the_number_of_pages(name, tmp_path):
    assert compiled(derived(name).latex(), tmp_path) <= PAGES[name][0]


@needs_latex
@pytest.mark.slow
@pytest.mark.parametrize("name", [*FILES, *MODELS])
def test_no_line_runs_into_the_margin(name, tmp_path):
    compiled(derived(name).latex(), tmp_path)


@pytest.mark.parametrize("name", PAGES)
def test_the_number_of_lines_with_nothing_left_out(name):
    shown = str(derived(name))
    assert len(shown.splitlines()) <= PAGES[name][1]
    assert shown.count("δℓ =") == len(derived(name).dropped) and "see ." not in shown


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n in PAGES else pytest.mark.slow) for n in (*FILES, *MODELS)],
)
def test_no_internal_name_reaches_the_page(name):
    assert not re.findall(INTERNAL, str(derived(name)))
    assert "?" not in derived(name).latex()


def test_tables_are_numbered_and_explained():
    H = sum((m + n) * kt.sz(m) * kt.sz(n) for m in range(14) for n in range(m)) + kt.sx(0)
    shown = str(kt.step_weight(kt.Model(H=H)))
    assert "T^(1)" in shown and "A table T holds" in shown and not re.findall(INTERNAL, shown)


def test_a_mode_is_one_complex_field():
    assert str(derived("kerr_oscillator").show("sde")).splitlines()[2:4] == [
        "  dα = [− ⅈ F − (κ/2 + ⅈ ω) α − (ⅈ U + κ₂) α (|α|² − 1)] dt + dZ",
        "  E[dZ* dZ] = [κ/2 + κ₂ (2 |α|² − 1)] dt",
    ]


def test_real_terms_have_no_exponentials():
    stages = "step_weight", "keldysh", "truncation"
    assert "exp(" not in str(derived("driven_waveguide").show(*stages))


def test_hermiticity_is_used_only_where_the_model_requires_it():
    assert "G and J are symmetric" in str(derived("driven_waveguide").sde)
    assert str(derived("hermitian exchange")).count("G and J are Hermitian") == 1
    for name in ("lopsided ising", "one-way exchange"):
        assert "as the model requires" not in str(derived(name).sde)


def test_neighbours_on_a_ring():
    shown = str(derived("ising ring"))
    assert "H = Σ_{i} g σᶻ_i σᶻ_{i+1}" in shown and "δ[" not in shown
    assert "dφ[n] = 2 √3 g (cos(θ[n+1]) + cos(θ[n−1])) dt" in shown
    assert shown.count("modulo N, with N > 1.") == 1


def test_a_ring_must_be_longer_than_its_bonds():
    H = kt.Sum(kt.sz(i) * (kt.sz((i + 1) % N) + kt.sz((i + 3) % N)), i)
    assert "with N > 3." in str(kt.Model(H=H))


def test_no_sum_of_squares_survives_in_fields_of_ones_own():
    theta, phi, p, q = sp.symbols("theta phi p q", real=True)
    noise = (p * sp.cos(phi) + q * sp.sin(phi)) ** 2 + (p * sp.sin(phi) - q * sp.cos(phi)) ** 2
    kinetic = sp.sin(theta) * (q * kt.dot(theta) - p * kt.dot(phi))
    action = kt.Action(kinetic + sp.I * noise, fields=[theta, phi], responses=[p, q])
    for stage in (action, action.decouple(), action.decouple().sde()):
        assert "(φ)" not in str(stage)


@pytest.mark.parametrize("stage", STAGES)
def test_what_was_dropped_is_named_once_whichever_stage_is_shown(stage):
    derivation = derived("driven_waveguide")
    shown = " ".join(str(derivation.show(stage)).split())
    assert all(shown.count(each.reason) == 1 for each in derivation.dropped)
    assert ("dθ[n] =" in shown) == (stage == "sde")


def test_a_stage_refers_only_to_those_that_are_shown():
    derivation = derived("kerr_oscillator")
    assert "ℓ" not in str(derivation.show("action")) and "S₁" not in str(
        derivation.show("decoupled")
    )
    assert str(derivation.show()) == str(derivation) == str(derivation.show(*STAGES[::-1]))


def test_the_branches_are_shown_where_they_exist():
    heading = "Action on the two branches"
    assert heading in str(derived("kerr_oscillator")) and heading not in str(derived("dicke_decay"))
    assert heading in str(derived("driven_decay", product="ordinary"))


z, f = sp.Symbol("z", complex=True), sp.IndexedBase("f")
h = sp.Function("h")(*sp.symbols("x y"))


@pytest.mark.parametrize(
    ("expr", "plain", "tex"),
    [
        (f[(i + 1) % N], "f[i+1]", "f_{i+1}"),
        (f[(i4 + 3) % 4], "f[i−1]", "f_{i-1}"),
        (f[(i + 1) % 2], "f[((i + 1) mod 2)]", r"f_{\left(\left(i + 1\right) \bmod 2\right)}"),
        (sp.conjugate(f[i]) ** 2, "f*[i]²", r"\bar{f}_{i}^{2}"),
        (kt.dot(sp.conjugate(z)), "z\u0307*", r"\dot{\bar{z}}"),
        (kt.dot(f[i], 2), "f\u0308[i]", r"\ddot{f}_{i}"),
        (kt.dot(h), "h\u0307(x, y)", r"\dot{h}{\left(x,y \right)}"),
        (with_moduli(z**2 * sp.conjugate(z)), "z |z|²", r"z\,|z|^{2}"),
        (with_moduli(1 / (z * sp.conjugate(z))), "|z|^(−2)", r"\frac{1}{|z|^{2}}"),
    ],
)
def test_a_formula(expr, plain, tex):
    assert (text(expr), latex(expr)) == (plain, tex)
