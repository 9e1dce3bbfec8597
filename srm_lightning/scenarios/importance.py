"""The proposal of importance sampling: a mixture of normal distributions, and its fit to weighted points.

A law gives a scenario as a function of d independent standard normals z, whose density is phi. The proposal q draws z
from phi itself with the probability `UNSHIFTED_PROPORTION`, and otherwise from one of K shifted components. Component k
has the mean m_k u_k, where u_k is a unit vector. Its standard deviation is s_k along u_k, and 1 across it. With
t = u_k . z, its density is therefore

    q_k(z) = phi(z) exp(t^2 / 2 - (t - m_k)^2 / (2 s_k^2)) / s_k.

A row's weight is phi(z) / q(z). The unshifted component keeps every weight at or below 1 / `UNSHIFTED_PROPORTION`.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from srm_lightning.config.settings import LawSettings, ProposalSettings
from srm_lightning.scenarios.table import Array

# This fraction of the rows is drawn from the law itself, so that no kind of scenario is ruled out.
UNSHIFTED_PROPORTION = 0.2
# A fit has at most this many components, and at most one for each `POINTS_PER_COMPONENT` effective points.
MAX_COMPONENTS = 16
POINTS_PER_COMPONENT = 40
EM_ITERATIONS = 15
# The limits on a component's standard deviation along its mean. A narrower component would seldom draw the rows that
# lie far beyond its mean, and their large weights would make the standard errors unreliable.
STD_RANGE = (0.6, 1.5)
# A fit is rounded to this many decimals, so that a config holds it exactly, and the last bits of a sum don't change it.
DECIMALS = 3


@dataclass(frozen=True, eq=False)
class Proposal:
    """The K shifted components of a proposal in d dimensions. With K = 0, it is the standard normal distribution.

    Attributes:
        proportions: The components' relative shares of the shifted rows, with shape (K,).
        means: Their means, with shape (K, d).
        stds: Their standard deviations along their means, with shape (K,).
    """

    proportions: Array
    means: Array
    stds: Array

    @classmethod
    def unshifted(cls, dimension: int) -> Self:
        """Return the proposal that draws from the law itself."""
        return cls(np.empty(0), np.empty((0, dimension)), np.empty(0))

    @classmethod
    def from_settings(cls, settings: object) -> Self | None:
        """Return the proposal in a config's section `scenarios`, or None if the scenarios are not drawn from one."""
        if not isinstance(settings, LawSettings) or settings.proposal is None or not settings.proposal.means:
            return None
        proposal = settings.proposal
        return cls(np.array(proposal.proportions), np.array(proposal.means), np.array(proposal.stds))

    def to_settings(self) -> ProposalSettings:
        """Return the proposal as the setting `scenarios.proposal`."""
        return ProposalSettings(
            proportions=self.proportions.tolist(), means=self.means.tolist(), stds=self.stds.tolist()
        )

    def assign_components(self, rows: int) -> NDArray[np.intp]:
        """Return the component of each row of a sample, with shape (rows,). The unshifted one has the number 0.

        Each component gets a fixed number of rows. They are shuffled, in an order that does not depend on any seed.
        """
        shifted_count = math.floor((1 - UNSHIFTED_PROPORTION) * rows)
        ends = np.round(self.proportions.cumsum() / self.proportions.sum() * shifted_count).astype(np.intp)
        counts = np.diff(ends, prepend=0)
        components = np.repeat(np.arange(len(counts) + 1), np.r_[rows - counts.sum(), counts])
        return np.random.default_rng(0).permutation(components)

    def draw(self, rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the normals z, with shape (rows, d), and return them with their weights, with shape (rows,)."""
        normals = rng.standard_normal((rows, self.means.shape[1]))
        components = self.assign_components(rows)
        lengths, directions = _split_means(self.means)
        for index, direction in enumerate(directions):
            members = np.flatnonzero(components == index + 1)
            points = normals[members]
            moves = lengths[index] + (self.stds[index] - 1) * (points @ direction)
            normals[members] = points + np.outer(moves, direction)
        return normals, self.compute_weights(normals, rows)

    def compute_weights(self, normals: Array, rows: int) -> Array:
        """Return phi(z) / q(z), with shape (M,), at the normals, (M, d), if a sample has this number of rows."""
        fractions = np.bincount(self.assign_components(rows), minlength=len(self.means) + 1) / rows
        # The cap keeps the weight of a very remote row above zero.
        log_ratios = _compute_log_ratios(normals, self.means, self.stds).clip(max=600)
        weights: Array = 1 / (fractions[0] + np.exp(log_ratios) @ fractions[1:])
        return weights

    def combine(self, other: "Proposal", fraction: float) -> "Proposal":
        """Return the mixture in which the other proposal's components have this fraction of the shifted rows."""
        own_proportions = (1 - fraction) * self.proportions / self.proportions.sum()
        other_proportions = fraction * other.proportions / other.proportions.sum()
        return Proposal(
            np.r_[own_proportions, other_proportions], np.r_[self.means, other.means], np.r_[self.stds, other.stds]
        )


def fit_proposal(normals: Array, masses: Array, rng: np.random.Generator) -> Proposal:
    """Fit the shifted components to weighted points, by expectation-maximisation (EM).

    The means are fitted in the principal directions of the points, and are zero in all others. An error of length e in
    a mean multiplies the variance of the estimates by exp(e^2), so a direction that holds only noise is costly.

    Args:
        normals: The points z, with shape (M, d).
        masses: Their non-negative masses, with shape (M,).
        rng: The generator that chooses the starting means.
    """
    points = normals[masses > 0]
    masses = masses[masses > 0] / masses.sum()
    effective_size = 1 / float(masses @ masses)
    axes = _find_principal_axes(points, masses, effective_size)
    points = points @ axes
    count = min(max(int(effective_size / POINTS_PER_COMPONENT), 1), MAX_COMPONENTS)

    means = _choose_starting_means(points, masses, count, rng)
    proportions = np.full(len(means), 1 / len(means))
    stds = np.ones(len(means))
    for _ in range(EM_ITERATIONS):
        log_ratios = _compute_log_ratios(points, means, stds)
        memberships = np.exp(log_ratios - log_ratios.max(1, keepdims=True)) * proportions
        memberships *= (masses / memberships.sum(1))[:, None]
        proportions = memberships.sum(0)
        is_kept = proportions >= 10.0**-DECIMALS
        proportions = proportions[is_kept]
        memberships = memberships[:, is_kept] / proportions
        means = memberships.T @ points
        lengths, directions = _split_means(means)
        variances = np.einsum("ik,ik->k", memberships, np.square(points @ directions.T - lengths))
        stds = np.sqrt(variances).clip(*STD_RANGE)
    return Proposal(proportions.round(DECIMALS), (means @ axes.T).round(DECIMALS) + 0.0, stds.round(DECIMALS))


def _split_means(means: Array) -> tuple[Array, Array]:
    """Return the lengths m, (K,), and the unit vectors u, (K, d), of the means. A mean of zero gets the first axis."""
    lengths = np.linalg.norm(means, axis=1)
    directions = means / np.where(lengths > 0, lengths, 1)[:, None]
    directions[lengths == 0, 0] = 1
    return lengths, directions


def _compute_log_ratios(normals: Array, means: Array, stds: Array) -> Array:
    """Return log(q_k(z) / phi(z)) for each point and each shifted component, with shape (M, K)."""
    lengths, directions = _split_means(means)
    distances = normals @ directions.T
    log_ratios: Array = (np.square(distances) - np.square((distances - lengths) / stds)) / 2 - np.log(stds)
    return log_ratios


def _find_principal_axes(points: Array, masses: Array, effective_size: float) -> Array:
    """Return the directions, (d, R), in which the points' second moment is larger than noise explains, or the largest.

    For n standard normal points, the largest eigenvalue is about (1 + sqrt(d / n))^2, by the Marchenko-Pastur law.
    """
    scaled_points = points * np.sqrt(masses)[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(scaled_points.T @ scaled_points)
    noise_limit = (1 + math.sqrt(len(eigenvalues) / effective_size)) ** 2
    axes: Array = eigenvectors[:, eigenvalues >= min(noise_limit, eigenvalues[-1])]
    return axes


def _choose_starting_means(points: Array, masses: Array, count: int, rng: np.random.Generator) -> Array:
    """Choose up to `count` of the points that lie far apart, as k-means++ does."""
    chosen = [rng.choice(len(points), p=masses)]
    squared_distances = np.full(len(points), np.inf)
    for _ in range(count - 1):
        squared_distances = np.minimum(squared_distances, np.square(points - points[chosen[-1]]).sum(1))
        chances = masses * squared_distances
        chosen.append(rng.choice(len(points), p=chances / chances.sum()))
    return points[chosen]
