"""Every result of the paper at its quick size, and the command that runs them."""

import math

import numpy as np
import pytest

import derivations
from derivations import CriterionMissed, Report
from derivations.waveguide import Shape


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", derivations.names())
def test_script_meets_its_criteria(name, tmp_path):
    assert derivations.run(name, output=tmp_path).met


@pytest.mark.parametrize(
    ("draw", "crescent", "ring"),
    [
        pytest.param(lambda u, v: (1 + 0.2 * u) * np.exp(0.9j * v), True, False, id="crescent"),
        pytest.param(lambda u, v: (1 + 0.2 * u) * np.exp(9j * v), False, True, id="ring"),
        pytest.param(lambda u, v: (1 + 0.1 * u) * np.exp(0.4j * v), False, False, id="bent spot"),
        pytest.param(lambda u, v: 1 + 0.1 * u + 1.2j * v, False, False, id="straight streak"),
        pytest.param(lambda u, v: (1 + 0.6 * u) * np.exp(0.9j * v), False, False, id="filled fan"),
        pytest.param(lambda u, v: u + 1j * v, False, False, id="thermal"),
    ],
)
def test_shape_tells_a_crescent_and_a_ring_from_their_lookalikes(draw, crescent, ring):
    shape = Shape.of(7 * np.exp(2j) * draw(*np.random.default_rng(0).normal(size=(2, 20_000))))
    assert (shape.is_crescent, shape.is_ring) == (crescent, ring)


@pytest.mark.parametrize("measured", [-1.0, 2.0, math.nan])
def test_figure_outside_its_bounds_is_printed_and_fails(measured, tmp_path, capsys):
    report = Report("example", tmp_path)
    report.check("error", measured, above=0, below=1)
    assert f"MISSED  error: {measured:g} (must be above 0 and below 1)" in capsys.readouterr().out
    with pytest.raises(CriterionMissed, match="example missed: error"):
        report.conclude()


def test_script_without_a_criterion_fails(tmp_path):
    with pytest.raises(CriterionMissed, match="checked nothing"):
        Report("example", tmp_path).conclude()


def test_command_passes_its_options_and_fails_on_a_miss(tmp_path, monkeypatch):
    def reproduce(report):
        report.check("error", report.size("error", quick=0, paper=2), below=1)

    monkeypatch.setattr("derivations.driven_atom.reproduce", reproduce)
    arguments = ["driven_atom", "--output", str(tmp_path)]
    derivations.main(arguments=arguments)
    with pytest.raises(SystemExit, match="Failed: driven_atom"):
        derivations.main(arguments=[*arguments, "--paper-size"])
    assert "MISSED" in (tmp_path / "driven_atom.txt").read_text(encoding="utf-8")


def test_unknown_name_lists_the_scripts(capsys):
    with pytest.raises(SystemExit):
        derivations.main(arguments=["driven_atoms"])
    assert "no script 'driven_atoms'; choose from" in capsys.readouterr().err
