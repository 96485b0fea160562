import re

import matplotlib.pyplot as plt
import pytest

from keldyshtwa.command import main
from tests.oracles import ACTION_FILES, METHOD_FILES, MODEL_FILES

SOURCE = (MODEL_FILES[0].parent / "driven_decay.py").read_text("utf-8")
SLOW = {
    "bose_hubbard_chain",
    "driven_waveguide",
    "free_space_array",
    "tavis_cummings",
    "thermal_cavity",
}


@pytest.fixture
def command(tmp_path, capsys):
    def command(*arguments):
        status = main([*map(str, arguments), "--output", str(tmp_path / "out")])
        plt.close("all")
        return status, *capsys.readouterr()

    return command


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(SLOW))
def test_the_larger_examples_are_derived_and_checked(command, name):
    status, output, _ = command(MODEL_FILES[0].with_stem(name), "--no-simulation")
    assert status == 0 and "The two SDEs agree" in output and "holds on numbers" in output


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=pytest.mark.slow if path.stem in SLOW else ())
        for path in MODEL_FILES
    ],
    ids=lambda path: path.stem,
)
def test_every_example_model_is_derived_checked_and_drawn(command, tmp_path, path):
    status, output, _ = command(path, "--trajectories", 64)
    assert status == 0 and "The two SDEs agree" in output
    assert {each.name for each in (tmp_path / "out").iterdir()} == {
        f"{path.stem}.png",
        f"{path.stem}.tex",
    }


@pytest.mark.slow
@pytest.mark.parametrize("path", METHOD_FILES, ids=lambda path: path.stem)
def test_every_example_of_another_method_is_derived_checked_and_drawn(command, tmp_path, path):
    status, output, _ = command(path, "--trajectories", 64)
    assert status == 0 and "holds on numbers" in output
    assert "?" not in (tmp_path / "out" / f"{path.stem}.tex").read_text("utf-8")
    assert {each.suffix for each in (tmp_path / "out").iterdir()} == {".png", ".tex"}


def test_clusters_are_chosen_by_a_flag(command):
    path = MODEL_FILES[0].with_stem("two_ising_spins")
    status, output, _ = command(path, "--clusters", 2, "--no-simulation")
    assert status == 0 and "Nothing is dropped" in output


@pytest.mark.slow
@pytest.mark.parametrize("path", ACTION_FILES, ids=lambda path: path.stem)
def test_every_example_action_is_derived_and_drawn(command, tmp_path, path):
    status, output, _ = command(path, "--trajectories", 4)
    assert status == 0 and "ξ" in output
    assert "?" not in (tmp_path / "out" / f"{path.stem}.tex").read_text("utf-8")
    assert {each.suffix for each in (tmp_path / "out").iterdir()} == {".png", ".tex"}


def test_stages_and_representation_are_chosen_by_flags(command):
    path = MODEL_FILES[0].with_stem("thermal_cavity")
    status, output, _ = command(path, "--stages", "sde", "--representation", "Q", "--no-simulation")
    assert status == 0 and "Q function" in output and "dα" in output and "ℓ" not in output
    status, _, error = command(ACTION_FILES[0], "--rules", "theta")
    assert status == 2 and "defines an action" in error


def test_the_demo_compares_both_products_with_the_exact_curve(command, tmp_path):
    status, output, _ = command("demo", "--compare-products")
    star, ordinary = map(
        float, re.findall(r"z differs from the exact curve by up to (\S+)", output)
    )
    assert status == 0 and star < 0.012 and 0.09 < ordinary < 0.11
    assert (tmp_path / "out" / "demo_products.png").stat().st_size > 10_000


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_in_a_folder_with_spaces(command, tmp_path, encoding):
    folder = tmp_path / "My Models"
    folder.mkdir()
    (folder / "driven_decay.py").write_bytes(
        (SOURCE + "# Ω\n").replace("\n", "\r\n").encode(encoding)
    )
    assert command(folder / "driven_decay.py") == command(MODEL_FILES[0].parent / "driven_decay.py")


def test_a_failed_check_gives_status_one(command, tmp_path):
    (tmp_path / "wrong.py").write_text(
        SOURCE + "ell = sp.I * (kt.left(model.H) - kt.right(model.H))\n", "utf-8"
    )
    status, output, _ = command(tmp_path / "wrong.py")
    assert status == 1 and "disagree" in output and "δA[θ]" in output
    assert "fails on numbers" in output


def test_a_model_too_large_for_matrices_is_said_to_be_unchecked(command, tmp_path):
    (tmp_path / "large.py").write_text(
        "import keldyshtwa as kt\ni = kt.indices('i', 1000)\n"
        "model = kt.Model(jumps=[kt.Sum(kt.sminus(i), i)])",
        "utf-8",
    )
    status, output, _ = command(tmp_path / "large.py", "--no-simulation")
    assert status == 0 and "Not checked: the model is too large" in output


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1", "must define `model"),
        (
            "import keldyshtwa as kt\nmodel = kt.Model(H=kt.splus())",
            "line 2: ValueError: H is not Hermitian",
        ),
        ("import keldyshtwa as kt\nmodel = kt.Model(H=kt.sx())", "defines no `state`"),
        ("model = (", "SyntaxError"),
        (SOURCE + "del params[Gamma]", "no value for Gamma"),
    ],
    ids=["no model", "bad model", "no state", "syntax", "parameter"],
)
def test_a_bad_file_gives_status_two_and_its_cause(command, tmp_path, source, message):
    (tmp_path / "bad.py").write_text(source, "utf-8")
    status, _, error = command(tmp_path / "bad.py")
    assert status == 2 and message in error
    assert command(tmp_path / "absent.py")[0] == 2
