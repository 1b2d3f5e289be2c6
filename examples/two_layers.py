"""A jet in the upper of two quasi-geostrophic layers (Phillips, 1954), as a step function.

The jet is unstable, and sheds eddies that the drag on the lower layer damps. The fields are each
layer's streamfunction, less that of the jet. Lengths are in deformation radii, and the jet's top
speed is 1. Noise stands for the eddies that the grid cannot resolve.

Only the upper layer is measured, as an altimeter measures the sea's surface.
"""

import numpy as np
from scipy import fft

import enkbs

ROWS, COLUMNS, SPACING = 24, 32, 1.5
DT, SUBSTEPS = 2.0, 4
COUPLING, BETA, VISCOSITY = 0.5, 0.1, 0.02
VARIABLES = ["upper", "lower", "drag"]


def east(field):
    return (np.roll(field, -1, -2) - np.roll(field, 1, -2)) / (2 * SPACING)


def north(field):
    return (np.roll(field, -1, -3) - np.roll(field, 1, -3)) / (2 * SPACING)


def laplacian(field):
    around = sum(np.roll(field, shift, axis) for shift in (-1, 1) for axis in (-3, -2))
    return (around - 4 * field) / SPACING**2


def jacobian(a, b):
    """This is Arakawa's (1966) form, which conserves both energy and enstrophy."""
    ax, ay, bx, by = east(a), north(a), east(b), north(b)
    return (ax * by - ay * bx + east(a * by - b * ay) + north(b * ax - a * bx)) / 3


# All arrays end in the axes (y, x, member).
JET = np.sin(np.pi * np.arange(ROWS) / ROWS)[:, None, None] ** 6
SPEEDS = np.array([JET, 0 * JET])
GRADIENTS = BETA + np.array([COUPLING * JET - laplacian(JET), -COUPLING * JET])
IMPULSE = np.zeros((ROWS, COLUMNS, 1))
IMPULSE[0, 0] = 1
EIGENVALUES = fft.rfft2(laplacian(IMPULSE), axes=(0, 1)).real
EIGENVALUES[0, 0] = np.inf  # so that each layer's mean is 0


def streamfunction(vorticity):
    """Invert the potential vorticity, for the sum of the layers and for their difference."""
    upper, lower = fft.rfft2(vorticity, axes=(1, 2))
    both, apart = (upper + lower) / EIGENVALUES, (upper - lower) / (EIGENVALUES - 2 * COUPLING)
    return fft.irfft2([both + apart, both - apart], axes=(1, 2)) / 2


def tendency(vorticity, drag):
    psi = streamfunction(vorticity)
    change = -jacobian(psi, vorticity) - SPEEDS * east(vorticity) - GRADIENTS * east(psi)
    change[1] -= drag * laplacian(psi[1])
    return change - VISCOSITY * laplacian(laplacian(vorticity))


def step(state, t):
    psi, drag, h = state[:2], state[2], DT / SUBSTEPS
    vorticity = laplacian(psi) + COUPLING * (psi[::-1] - psi)
    for _ in range(SUBSTEPS):
        stage = vorticity
        for share in (1 / 3, 1 / 2, 1):  # a Runge-Kutta step of three stages
            stage = vorticity + share * h * tendency(stage, drag)
        vorticity = stage
    return np.array([*streamfunction(vorticity), drag])


def spun_up(drags, seed):
    """Return a state from the model's climate for each of these drags."""
    state = 0.3 * np.random.default_rng(seed).standard_normal((3, ROWS, COLUMNS, len(drags)))
    state[2] = drags
    for _ in range(50):
        state = step(state, 0)
    return state


def from_start(initial):
    grid = {
        "y": {"size": ROWS, "step": SPACING, "ends": "periodic"},
        "x": {"size": COLUMNS, "step": SPACING, "ends": "periodic"},
    }
    return enkbs.Model.from_step(
        VARIABLES,
        step,
        dt=DT,
        noise={"upper": {"std": 0.02, "length": 3}, "lower": {"std": 0.02, "length": 3}, "drag": 0},
        initial=initial,
        measurements={"upper": {"error": 0.05}},
        bounds={"drag": {"min": 0}},
        grid=grid,
        scalars=["drag"],
        jit=False,
    )


def truth():
    """This is the ocean that is measured. Its drag is 0.2."""
    state = spun_up([0.2], seed=1)[..., 0]
    return from_start({name: {"mean": one} for name, one in zip(VARIABLES, state, strict=True)})


def model():
    """Its 40 members know only the climate, and take the drag to be between 0.1 and 0.5."""
    return from_start(spun_up(np.linspace(0.1, 0.5, 40), seed=2))
