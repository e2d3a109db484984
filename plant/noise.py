"""Noise laws, their samples and their exact moments.

Every law is w_i = sigma_i * shape(z_i) for a standard normal vector z. Each component thus has
exactly the named law, a diagonal covariance gives independent components, and every moment is a
Gaussian integral in one or two dimensions. The correlation of z is chosen to give w the stated
covariance. Two-dimensional integrals use Mehler's formula: with Hermite coefficients f_k and g_k,
E[f(z_i) g(z_j)] = sum_k f_k g_k r^k, where r is the correlation of z_i and z_j.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lossyloop.plant.model import Array

OddFunction = Callable[[Array], Array]

_HERMITE_TERMS = 400
_REACH = 10.0  # standard deviations that the quadrature covers


def _uniform(z: Array) -> Array:
    from scipy.special import erf

    return np.asarray(np.sqrt(3) * erf(z / np.sqrt(2)))


def _laplace(z: Array) -> Array:
    from scipy.special import erfc

    return np.asarray(-np.sign(z) * np.log(erfc(np.abs(z) / np.sqrt(2))) / np.sqrt(2))


# Each maps a standard normal variable to one of the named law with unit variance.
SHAPES: dict[str, OddFunction] = {"gaussian": np.asarray, "uniform": _uniform, "laplace": _laplace}


@dataclass(frozen=True, eq=False)
class Noise:
    kind: str
    stated_covariance: Array
    mean: Array | None = None  # a constant load, which no moment includes and no controller reads
    intensity: Array | None = None  # if it is sampled from white noise on dx/dt

    def sample(self, rng: np.random.Generator, steps: int) -> Array:
        return self.shaped(rng.standard_normal((steps, len(self._sigma))))

    def shaped(self, latent: Array) -> Array:
        """The samples that rows of independent standard normal numbers stand for."""
        if self._correlated:
            latent = latent @ self._latent_root.T
        mean = 0.0 if self.mean is None else self.mean  # adding 0 turns -0.0 into 0.0
        return SHAPES[self.kind](latent) * self._sigma + mean

    @cached_property
    def covariance(self) -> Array:
        """That of the samples. It is the stated one unless no such law with these marginals is."""
        if self.kind == "gaussian" or not self._correlated:
            return self.stated_covariance
        return self.moments(np.asarray)[0]

    def moments(self, saturate: OddFunction) -> tuple[Array, Array]:
        """E[e e'] and E[w e'] for e = saturate(w), which is smooth except perhaps at |w| = 1."""
        shape = SHAPES[self.kind]
        grid = np.linspace(0, _REACH, 100_001)
        kinks = np.interp(1 / np.unique(self._sigma[self._sigma > 0]), shape(grid), grid)
        nodes, weights = _quadrature(kinks)
        w = self._sigma[:, None] * shape(nodes)
        e = saturate(w)
        square = (e * e) @ weights
        cross = (w * e) @ weights
        if not self._correlated:
            return np.diag(square), np.diag(cross)
        hermite = _odd_hermite(nodes) * weights
        w_terms = w @ hermite.T
        e_terms = e @ hermite.T
        # What the series leaves of E[e^2] joins the last term, which keeps r = 1 exact.
        remainder = np.maximum(square - (e_terms[:, :-1] ** 2).sum(axis=1), 0)
        e_terms[:, -1] = np.sqrt(remainder)
        correlation = self._latent_root @ self._latent_root.T
        if self.kind == "gaussian":
            correlation[self.stated_covariance == 0] = 0.0
        ee = _mehler(e_terms, e_terms, correlation)
        we = _mehler(w_terms, e_terms, correlation)
        np.fill_diagonal(ee, square)
        np.fill_diagonal(we, cross)
        return ee, we

    @cached_property
    def _sigma(self) -> Array:
        return np.sqrt(np.diag(self.stated_covariance))

    @cached_property
    def _correlated(self) -> bool:
        return bool(np.count_nonzero(self.stated_covariance) > np.count_nonzero(self._sigma))

    @cached_property
    def _latent_root(self) -> Array:
        """A square root of the correlation of z, with rows of unit length."""
        scale = np.where(self._sigma > 0, self._sigma, 1.0)
        correlation = np.clip(self.stated_covariance / np.outer(scale, scale), -1, 1)
        np.fill_diagonal(correlation, 1.0)
        if self.kind != "gaussian":
            nodes, weights = _quadrature(np.empty(0))
            terms = (_odd_hermite(nodes) * weights) @ SHAPES[self.kind](nodes)
            latent = np.linspace(-1, 1, 20_001)
            actual = latent * np.polyval(terms[::-1] ** 2, latent**2)
            correlation = np.interp(correlation, actual / actual[-1], latent)
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors * np.sqrt(np.where(values > 1e-13, values, 0))) @ vectors.T
        return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))


def _quadrature(kinks: Array) -> tuple[Array, Array]:
    """Nodes and weights for E[f(z)] with f even. Panels crowd at 0, where e can be steep."""
    edges = np.unique(np.r_[np.linspace(0, _REACH, 201), np.geomspace(1e-9, 0.2, 40), kinks])
    points, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    nodes = (edges[:-1, None] + half * (1 + points)).ravel()
    return nodes, (half * weights).ravel() * np.sqrt(2 / np.pi) * np.exp(-(nodes**2) / 2)


def _odd_hermite(z: Array) -> Array:
    """Orthonormal Hermite polynomials of degree 1, 3, 5, ... at z, one a row."""
    rows = [np.ones_like(z), z]
    for degree in range(2, 2 * _HERMITE_TERMS):
        rows.append((z * rows[-1] - np.sqrt(degree - 1) * rows[-2]) / np.sqrt(degree))
    return np.array(rows[1::2])


def _mehler(left: Array, right: Array, correlation: Array) -> Array:
    total = np.zeros_like(correlation)
    squared = correlation**2
    for term in reversed(range(_HERMITE_TERMS)):
        total = total * squared + np.outer(left[:, term], right[:, term])
    return total * correlation
