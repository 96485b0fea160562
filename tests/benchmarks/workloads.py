"""The numbers that define the workloads, shared by the solvers and the checks."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Workload:
    """Times are in units of the decay rate of one atom, or without decay, of a bond."""

    name: str
    duration: float
    outputs: int
    trajectories: int
    floor: int = 0  # the least speed-up over the baseline that keldyshtwa aims for
    substeps: int  # baseline steps per output interval at which the search for its step starts
    spins: int = 1
    rabi: float = 0.0  # H contains (rabi/2) sx on every site

    @property
    def times(self):
        return np.linspace(0.0, self.duration, self.outputs)

    @property
    def spacing(self):
        return self.duration / (self.outputs - 1)


@dataclass(frozen=True, kw_only=True)
class Atom(Workload):
    """One driven, decaying atom, from down."""

    detuning: float


@dataclass(frozen=True, kw_only=True)
class Dicke(Workload):
    """Decay through the single jump operator Σ σ⁻, from all up."""


@dataclass(frozen=True, kw_only=True)
class Lattice(Workload):
    """Spins on a periodic lattice."""

    shape: tuple[int, ...]

    @property
    def neighbours(self):
        sites = np.arange(self.spins).reshape(self.shape)
        shifted = [np.roll(sites, by, axis) for axis in range(sites.ndim) for by in (1, -1)]
        return np.stack(shifted, axis=-1).reshape(self.spins, -1)


@dataclass(frozen=True, kw_only=True)
class Ising(Lattice):
    """Driven, decaying spins, from down."""

    coupling: float  # H contains coupling * sz sz once per bond


@dataclass(frozen=True, kw_only=True)
class Closed(Lattice):
    """H = sx sx + sy sy + anisotropy * sz sz on each bond, from a state in the xz plane."""

    anisotropy: float
    bloch: tuple[float, float, float]


@dataclass(frozen=True, kw_only=True)
class Quench(Workload):
    """Model A on a periodic square, with the potential mass φ²/2 + φ⁴/4, from φ = 0."""

    side: int
    mass: float
    temperature: float


@dataclass(frozen=True, kw_only=True)
class Waveguide(Workload):
    """Driven, decaying atoms at random places along a bidirectional waveguide, from down."""

    gamma: float  # decay rate of one atom into the guide
    length: float  # in wavelengths

    @property
    def positions(self):
        return np.random.default_rng(0).uniform(0.0, self.length, self.spins)

    @property
    def forward(self):
        """The c of the forward field Σ c_n σ⁻_n."""
        return np.exp(-2j * np.pi * self.positions)


ATOM = Atom(
    name="driven atom",
    rabi=10.0,
    detuning=10.0,
    duration=3.0,
    outputs=61,
    trajectories=200_000,
    floor=80,
    substeps=16,
)
DICKE = Dicke(
    name="Dicke, N = 100",
    spins=100,
    duration=0.12,
    outputs=25,
    trajectories=10_000,
    floor=40,
    substeps=11,
)
ISING = Ising(
    name="dissipative Ising, 32×32",
    spins=32 * 32,
    shape=(32, 32),
    rabi=2.0,
    coupling=0.5,
    duration=4.0,
    outputs=41,
    trajectories=512,
    floor=60,
    substeps=19,
)
WAVEGUIDE = Waveguide(
    name="driven waveguide, N = 1000",
    spins=1000,
    rabi=5.0,
    gamma=0.01,
    length=45.0,
    duration=3.0,
    outputs=31,
    trajectories=256,
    floor=100,
    substeps=27,
)
XXZ = Closed(
    name="closed XXZ, 32×32",
    spins=32 * 32,
    shape=(32, 32),
    anisotropy=0.5,
    bloch=(0.6, 0.0, 0.8),
    duration=5.0,
    outputs=21,
    trajectories=256,
    substeps=13,
)
PHI4 = Quench(
    name="φ⁴, 256×256",
    side=256,
    mass=-1.0,
    temperature=0.5,
    duration=50.0,
    outputs=101,
    trajectories=16,
    substeps=27,
)

# The models that grow with N, chosen so that each has a closed form at any large N.
SCALING_TIMES = np.linspace(0.0, 1.0, 11)
SCALING_STEP = 0.025
BOND, DEPHASING = 0.5, 0.25
RABI, COLLECTIVE = 5.0, 4.0  # COLLECTIVE is NΓ
