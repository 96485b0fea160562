"""One script per result of the paper. Each derives the result, checks it and draws it.

    python -m derivations [names] [--paper-size] [--output DIR]
    python -m derivations.driven_atom [--paper-size] [--output DIR]

To add a result, add a module to this folder. The command and the tests find every module whose
name does not begin with an underscore. The first line of its docstring is its title, and it
defines `reproduce(report)`:

    '''A decaying atom loses its excitation at the rate Γ.'''

    from derivations import Report, main

    def reproduce(report: Report) -> None:
        trajectories = report.size("trajectories", quick=2_000, paper=10_000)
        ...
        report.show("SDE", sde)
        report.check("largest error of ⟨σz⟩", error, below=0.05)
        report.save(figure)

    if __name__ == "__main__":
        main(reproduce)

A missed criterion is printed at once and fails the script at its end, so the figures are still
drawn. A script that checks nothing fails too. The quick size runs with the tests: keep it to
seconds, and fix the seeds.
"""

from ._command import main, names, run
from ._report import CriterionMissed, Report

__all__ = ["CriterionMissed", "Report", "main", "names", "run"]
