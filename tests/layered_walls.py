"""A second family for the study: a layered wall, whose temperatures have a closed form at any parameters."""

import numpy as np
from scipy import special

import lrsg_mpi as lrsg


def law_and_rule(random, size, width, count):
    """A positive law about `size`, with Gauss points and weights. `width` is from 0 to 1."""
    if random.random() < 0.5:
        nodes, weights = special.roots_hermitenorm(count)
        return (
            lrsg.Lognormal(median=size, log_std=width),
            size * np.exp(width * nodes),
            weights / weights.sum(),
        )
    nodes, weights = special.roots_legendre(count)
    reach = 0.9 * width
    return lrsg.Uniform(size * (1 - reach), size * (1 + reach)), size * (1 + reach * nodes), weights / 2


class Wall:
    """A random inside temperature, layers of random conductivity, and convection to a random ambient."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        layers, self.thickness = random.integers(1, 4), 10 ** random.uniform(-3, 1)
        self.offset, self.cells = random.choice([0, 293.15]), int(random.choice([4, 8, 16]))
        self.cell_type = str(random.choice(["quad", "triangle"]))
        sizes = 10 ** random.uniform(-2, 2) * 10 ** random.uniform(-2.5, 2.5, layers)
        sizes = [*sizes, sizes.min() / self.thickness * 10 ** random.uniform(-1, 1.5)]
        self.laws, rules = {}, []
        for name, size in zip([*(f"k{i}" for i in range(layers)), "h"], sizes, strict=True):
            self.laws[name], *rule = law_and_rule(random, size, 10 ** random.uniform(-1.5, 0), 18)
            rules.append(rule)
        nodes, weights = special.roots_hermitenorm(3)
        for name, mean in (("inside", 40), ("air", 0)):
            self.laws[name] = lrsg.Normal(self.offset + mean, std := 10 ** random.uniform(-2, 0.5))
            rules.append((mean + std * nodes, weights / weights.sum()))
        grids = (np.meshgrid(*axes, indexing="ij", sparse=True) for axes in zip(*rules, strict=True))
        (*self.conductivities, self.film, self.inside, self.air), weights = grids
        self.weights = np.prod(np.broadcast_arrays(*weights), axis=0)
        self.x = np.linspace(0, layers * self.thickness, layers * self.cells + 1)

    def problem(self):
        layers = len(self.conductivities)
        within = [f"({i * self.thickness!r} < x < {(i + 1) * self.thickness!r})" for i in range(layers)]
        return lrsg.PDEProblem(
            lrsg.Mesh.box(
                [[0, self.x[-1]], [0, self.thickness]], [len(self.x) - 1, self.cells], self.cell_type
            ),
            diffusion=" + ".join(f"k{i} * {where}" for i, where in enumerate(within)),
            variables=self.laws,
            boundary={"left": lrsg.Dirichlet("inside"), "right": lrsg.Convection("h", "air")},
            quantities=[
                lrsg.Outflow("loss", "right"),
                lrsg.Outflow("gain", "left"),
                lrsg.Average("surface", "right"),
                lrsg.Derived("rise", "surface - air"),
            ],
        )

    def truth(self):
        """The mean and the standard deviation of each node, then of each quantity."""
        resistances = [self.thickness / k for k in self.conductivities]
        flux = (self.inside - self.air) / (sum(resistances) + 1 / self.film)

        def moments(values):
            mean = (self.weights * values).sum()
            return mean, np.sqrt((self.weights * (values - mean) ** 2).sum())

        def temperature(x):
            passed = sum(r * np.clip(x / self.thickness - i, 0, 1) for i, r in enumerate(resistances))
            return self.offset + self.inside - flux * passed

        nodal = np.tile([moments(temperature(x)) for x in self.x], (self.cells + 1, 1))
        loss, surface = flux * self.thickness, temperature(self.x[-1])
        return np.vstack([nodal, *map(moments, (loss, -loss, surface, flux / self.film))]).T
