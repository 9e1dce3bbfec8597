"""H, minus the Hessian of U, one matrix a scenario, in the forms that Newton's method needs."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from srm_lightning.problem.sample import Sample
from srm_lightning.problem.sharing import Sharing

# Added to the diagonal, relative to it, so that a singular H still gives a finite step.
RIDGE = 1e-10


class Curvature(ABC):
    """`free` marks the institutions off the floor, or is None when all are. The others don't move."""

    diagonal: Tensor

    @abstractmethod
    def times(self, move: Tensor) -> Tensor:
        """H move."""

    @abstractmethod
    def solve(self, gain: Tensor, free: Tensor | None, sharing: Sharing | None) -> Tensor:
        """The move that maximises gain' move - move' H move / 2, summing to zero in `sharing`'s groups."""

    @abstractmethod
    def along(self, shares: Tensor, sharing: Sharing, sample: Sample) -> Tensor:
        """The expected curvature in the group totals, (G, G), when a change is split by `shares`."""

    @abstractmethod
    def reduced(self, free: Tensor | None, sharing: Sharing, sample: Sample) -> Tensor:
        """The same when a change is split optimally."""

    def compliance(self, free: Tensor | None) -> Tensor:
        """How readily each institution moves: 1 / diagonal, and 0 on the floor."""
        return self.diagonal.reciprocal() if free is None else free / self.diagonal


class RankOne(Curvature):
    """H = diag(diagonal) + vector vector'. Everything costs O(N) a scenario."""

    def __init__(self, diagonal: Tensor, vector: Tensor | None = None) -> None:
        self.diagonal = diagonal if vector is None else torch.addcmul(diagonal, vector, vector, value=RIDGE)
        self.vector = vector

    def times(self, move: Tensor) -> Tensor:
        product = self.diagonal * move
        return product if self.vector is None else product.addcmul_(self.vector, _dot(self.vector, move))

    def solve(self, gain: Tensor, free: Tensor | None, sharing: Sharing | None) -> Tensor:
        compliance, vector = self.compliance(free), self.vector
        if sharing is not None:
            # Centring within the groups removes the constraint, and does so without cancellation.
            shares = sharing.shares(compliance)
            gain = gain - sharing.to_members(sharing.sum(shares * gain))
            if vector is not None:
                vector = vector - sharing.to_members(sharing.sum(shares * vector))
        move = compliance * gain
        if vector is None:
            return move
        scaled = compliance * vector
        return move.addcmul_(scaled, _dot(vector, move) / (1 + _dot(vector, scaled)), value=-1)

    def along(self, shares: Tensor, sharing: Sharing, sample: Sample) -> Tensor:
        alone = sharing.deterministic
        own = sample.expect(sharing.sum(self.diagonal if alone else self.diagonal * shares.square())).diag()
        if self.vector is None:
            return own
        common = sharing.sum(self.vector if alone else self.vector * shares)
        return own + sample.expect_outer(common, common)

    def reduced(self, free: Tensor | None, sharing: Sharing, sample: Sample) -> Tensor:
        compliance = self.compliance(free)
        pooled = sharing.sum(compliance)
        own = sample.expect(pooled.reciprocal()).diag()
        if self.vector is None:
            return own
        common = sharing.sum(compliance * self.vector) / pooled
        centred = self.vector - sharing.to_members(common)
        return own + sample.expect_outer(common / (1 + _dot(centred, compliance * centred)), common)


class Dense(Curvature):
    """Any H, of shape (M, N, N). A solve costs O(N^3) a scenario."""

    def __init__(self, matrix: Tensor, least: Tensor) -> None:
        own = matrix.diagonal(dim1=1, dim2=2)
        own.copy_(own.clamp_min(0) * (1 + RIDGE) + least)
        self.matrix, self.diagonal = matrix, own

    def times(self, move: Tensor) -> Tensor:
        return (self.matrix @ move[..., None])[..., 0]

    def solve(self, gain: Tensor, free: Tensor | None, sharing: Sharing | None) -> Tensor:
        if sharing is None:
            return self._inverse(gain[..., None], free)[..., 0]
        gain = gain - sharing.to_members(sharing.sum(sharing.shares(self.compliance(free)) * gain))
        groups = sharing.membership.expand(len(gain), -1, -1)
        solved = self._inverse(torch.cat([gain[..., None], groups], 2), free)
        sums = sharing.membership.T @ solved
        prices = torch.linalg.solve_ex(sums[..., 1:], sums[..., :1]).result
        move: Tensor = (solved[..., :1] - solved[..., 1:] @ prices)[..., 0]
        return move

    def along(self, shares: Tensor, sharing: Sharing, sample: Sample) -> Tensor:
        slopes = shares[..., None] * sharing.membership
        return _expect_matrix(slopes.mT @ self.matrix @ slopes, sample)

    def reduced(self, free: Tensor | None, sharing: Sharing, sample: Sample) -> Tensor:
        solved = self._inverse(sharing.membership.expand(len(self.matrix), -1, -1), free)
        return _expect_matrix(torch.linalg.inv_ex(sharing.membership.T @ solved).inverse, sample)

    def _inverse(self, columns: Tensor, free: Tensor | None) -> Tensor:
        """H^-1 columns among the free institutions, scaled to a unit diagonal so that sizes don't matter."""
        scale = self.compliance(free).sqrt()[..., None]
        scaled = self.matrix * scale * scale.mT
        scaled.diagonal(dim1=1, dim2=2).fill_(1)
        solved: Tensor = torch.linalg.solve_ex(scaled, scale * columns).result
        return scale * solved


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def _expect_matrix(matrices: Tensor, sample: Sample) -> Tensor:
    return sample.expect(matrices.flatten(1)).view(matrices.shape[1:])
