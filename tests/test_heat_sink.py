"""The heat sink example against scikit-fem, which reads, assembles and solves it by itself."""

import numpy as np
import pytest
import scipy.stats
import skfem
from pde_support import EXAMPLES
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

from lrsg_mpi import read_problem, solve

LIMIT = 358.15


def lognormal(mean, std):
    variance = np.log1p((std / mean) ** 2)
    return scipy.stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


LAWS = [scipy.stats.uniform(16, 4), scipy.stats.norm(303, 4), lognormal(60, 9), lognormal(3, 0.8)]


@pytest.fixture(scope="module")
def solution():
    return solve(read_problem(EXAMPLES / "heat-sink.toml"))


@pytest.fixture(scope="module")
def deterministic():
    basis = skfem.Basis(skfem.Mesh.load(EXAMPLES / "meshes" / "sink.msh"), skfem.ElementTetP2())

    def conduction(region, *along):
        form = skfem.BilinearForm(lambda u, v, _: dot(np.reshape(along, (-1, 1, 1)) * grad(u), grad(v)))
        return form.assemble(basis.with_elements(region))

    certain = conduction("sink", 200) + conduction("chip", 130) + conduction("board", 20, 20, 0.3)
    paste, mass = conduction("paste", 1), skfem.BilinearForm(lambda u, v, _: u * v)
    fins, underside = (mass.assemble(basis.boundary(name)) for name in ("fins", "underside"))
    heating = skfem.LinearForm(lambda v, _: v).assemble(basis.with_elements("chip"))
    chip = basis.get_dofs(elements="chip").flatten()

    def peak_and_loss(power, air, h, k):
        cooling = h * fins + 10 * underside
        matrix = splu((certain + k * paste + cooling).tocsc(), permc_spec="MMD_AT_PLUS_A")
        u = matrix.solve(power * heating / heating.sum() + cooling @ np.full(basis.N, air))
        return u[chip].max(), h * (fins @ (u - air)).sum()

    return peak_and_loss


def test_the_peak_and_its_risk(solution, deterministic):
    """The peak is air + power * resistance(h, k), so Gauss points in h and k give its whole law."""
    assert solution.converged and not solution.as_dict()["warnings"]
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    h, k = (law.ppf(scipy.stats.norm.cdf(nodes)) for law in LAWS[2:])
    resistances = np.array([deterministic(1, 0, film, paste)[0] for film in h for paste in k])
    powers, shares = np.polynomial.legendre.leggauss(6)
    rises = np.outer(resistances, 18 + 2 * powers).ravel()
    weights = np.outer(np.outer(weights, weights), shares).ravel()
    mean = np.average(rises, weights=weights)
    std = np.sqrt(np.average((rises - mean) ** 2, weights=weights) + 4**2)
    peak = solution.quantities["peak"]
    assert (peak.mean(), peak.std()) == pytest.approx((303 + mean, std), abs=1e-3 * std)
    risk = peak.exceedance(LIMIT)
    assert risk.low < np.average(LAWS[1].sf(LIMIT - rises), weights=weights) < risk.high < risk.low + 0.01


@pytest.mark.parametrize("count", [4, pytest.param(2048, marks=pytest.mark.slow)])
def test_sampled_solves(solution, deterministic, count):
    shares = scipy.stats.qmc.Sobol(4, seed=0).random(count)
    rows = np.column_stack([law.ppf(column) for law, column in zip(LAWS, shares.T, strict=True)])
    peaks, losses = np.transpose([deterministic(*row) for row in rows])
    for name, values in (("peak", peaks), ("loss", losses)):
        quantity = solution.quantities[name]
        assert np.sqrt(np.mean((quantity.evaluate(rows) - values) ** 2)) < 0.02 * quantity.std()
    risk = solution.quantities["peak"].exceedance(LIMIT).value
    print(f"mean {peaks.mean():.3f}, std {peaks.std():.3f}, risk {np.mean(peaks > LIMIT):.4f} for {risk:.4f}")
    assert np.mean(peaks > LIMIT) == pytest.approx(risk, abs=2 * np.sqrt(risk / count))
