"""What matched noise, three levels and clusters cost, against as many plain spins-1/2."""

from statistics import median

import numpy as np

from . import measure
from .report import seconds

NOTE = """\
Both sides run at their default steps, and take turns. The ratio is the median of five rounds."""
COLUMNS = ["method", "model", "plain", "method", "steps", "ratio", "limit", "derivation"]
CASES = [
    ("matched", "ising", 2.5),
    ("matched", "xy", 2.5),
    ("three levels", "ising", 15),
    ("three levels", "cavity", 15),
    ("clusters of four", "xxz", 30),
    ("clusters of four", "closed ising", 30),
]
SPINS, TRAJECTORIES, TIMES = 256, 1024, np.linspace(0, 4, 21)


def _spins(name):
    """The model, its state and its parameters."""
    import keldyshtwa as kt
    from keldyshtwa import sminus, sx, sy, sz

    from .problems import N, i, j

    after, a = (i + 1) % N, kt.boson("a")
    ising = kt.Sum(sx(i) + sz(i) * sz(after) / 2, i)
    xy = kt.Sum(sx(i) * sx(j) + sy(i) * sy(j), i, j, distinct=True) / (2 * N)
    xxz = kt.Sum(sx(i) * sx(after) + sy(i) * sy(after) + sz(i) * sz(after) / 2, i) / 4
    light = kt.Sum(a.dag() * sminus(i) / N**0.5 + sminus(i) / 2, i)
    down, along = kt.states.down(), kt.states.bloch([1, 0, 0])
    return {
        "ising": (kt.Model(H=ising, jumps=[sminus(i)]), down),
        "closed ising": (kt.Model(H=ising), down),
        "xy": (kt.Model(H=xy, jumps=[sminus(i) / 2]), along),
        "xxz": (kt.Model(H=xxz), along),
        "cavity": (
            kt.Model(H=light + light.dag(), jumps=[a, sminus(i)]),
            down * kt.states.vacuum(),
        ),
    }[name] + ({"z": kt.Sum(sz(i), i) / N},)


def _atoms(name):
    """A ladder with a Rydberg level, or Λ atoms in a cavity, at the rates of the spins."""
    import keldyshtwa as kt

    from .problems import N, i

    atom, a = kt.levels("atom", ["g", "s", "e"]), kt.boson("a")
    s, state = atom.sigma, kt.states.level("g", atom)
    if name == "ising":
        drive = kt.Sum(s("g", "e", i) + s("e", "s", i), i) / 2**0.5
        H = drive + drive.dag() + 2 * kt.Sum(s("s", "s", i) * s("s", "s", (i + 1) % N), i)
        model = kt.Model(H=H, jumps=[s("g", "e", i)])
    else:
        light = kt.Sum(a.dag() * s("s", "e", i) / N**0.5 + s("g", "e", i) / 2, i)
        decay = [s(level, "e", i) / 2**0.5 for level in "gs"]
        model, state = (
            kt.Model(H=light + light.dag(), jumps=[a, *decay]),
            state * kt.states.vacuum(),
        )
    return model, state, {"e": kt.Sum(s("e", "e", i), i) / N}


def _compare(method, name):
    import keldyshtwa as kt

    def solver(model, state, observables, **options):
        derivation, took = measure.timed(kt.derive, model, **options)
        request = derivation, state, TIMES, observables
        options = {"params": {"N": SPINS}, "trajectories": TRAJECTORIES, "progress": False}
        step = kt.simulate(*request, **options).dt
        return lambda: measure.timed(kt.simulate, *request, **options)[1], step, took

    options = {"matched": {"rules": "matched"}, "clusters of four": {"clusters": 4}}.get(method)
    other = solver(*_spins(name), **options) if options else solver(*_atoms(name))
    plain = solver(*_spins(name))
    rounds = np.array([(plain[0](), other[0]()) for _ in range(5)])
    ratio = median(rounds[:, 1] / rounds[:, 0])
    return *np.median(rounds, axis=0), plain[1] / other[1], ratio, other[2]


def run(report, cases=CASES):
    report.table(f"Methods, on {SPINS} sites", NOTE, COLUMNS)
    for method, name, limit in cases:
        plain, other, steps, ratio, derived = measure.in_fresh_process(_compare, method, name)
        ratio = report.target(f"{method}, {name}", ratio <= limit, f"{ratio:.1f}")
        derived = report.target(f"deriving {method}, {name}", derived < 10, seconds(derived))
        times = seconds(plain), seconds(other)
        report.row(method, name, *times, f"× {steps:.2g}", ratio, limit, derived)
