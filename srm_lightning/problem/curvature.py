"""H, minus the Hessian of U, one matrix a scenario, in the forms that Newton's method needs.

There are M scenarios, N institutions and G groups. Gradients, moves and shares are (M, N), and P is the membership
matrix, (N, G), so that P' d is the group sums of d.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from srm_lightning.problem.sample import Sample
from srm_lightning.problem.sharing import Sharing

# Added to the diagonal, relative to that of H or of its rank-one part, so that a singular H still gives a finite step.
RIDGE = 1e-10
# Where U is linear H is zero, and RIDGE adds nothing. So a utility adds this much, relative to gradient / units.
LEAST_CURVATURE = 1e-13


class Curvature(ABC):
    """H in each scenario, with its `diagonal`, (M, N).

    `free`, (M, N), marks the institutions off the floor, or is None when all are. The others don't move.
    """

    diagonal: Tensor

    @abstractmethod
    def times(self, move: Tensor) -> Tensor:
        """The product of H and `move`."""

    @abstractmethod
    def solve(self, gradient: Tensor, free: Tensor | None, sharing: Sharing | None) -> Tensor:
        """The move d that maximises gradient' d - d' H d / 2: subject to P' d = 0 if `sharing` is given."""

    @abstractmethod
    def along(self, shares: Tensor, sharing: Sharing, sample: Sample) -> Tensor:
        """The Hessian of the expected deficit in the group totals, (G, G), when a change is split by `shares`.

        It is E[A' H A], where A = diag(shares) P.
        """

    @abstractmethod
    def reduced(self, free: Tensor | None, sharing: Sharing, sample: Sample) -> Tensor:
        """The same Hessian when a change is split optimally: E[(P' H^-1 P)^-1], among the free institutions."""

    def inverse_diagonal(self, free: Tensor | None) -> Tensor:
        """1 / diagonal, and 0 on the floor. If H is diagonal, more cash is best shared in proportion to this."""
        return self.diagonal.reciprocal() if free is None else free / self.diagonal


class RankOne(Curvature):
    """H = D + v v', where D = diag(`diagonal`) and v = `vector`, both (M, N). With no vector, H = D.

    So `diagonal` is D's alone. A solve costs O(N) a scenario, by the Sherman-Morrison formula:

        H^-1 g = D^-1 g - D^-1 v (v' D^-1 g) / (1 + v' D^-1 v).
    """

    def __init__(self, diagonal: Tensor, vector: Tensor | None = None) -> None:
        self.diagonal = diagonal if vector is None else torch.addcmul(diagonal, vector, vector, value=RIDGE)
        self.vector = vector

    def times(self, move: Tensor) -> Tensor:
        product = self.diagonal * move
        return product if self.vector is None else product.addcmul_(self.vector, _dot(self.vector, move))

    def solve(self, gradient: Tensor, free: Tensor | None, sharing: Sharing | None) -> Tensor:
        inverse, vector = self.inverse_diagonal(free), self.vector
        if sharing is not None:
            # Subtracting from g and v their group means, weighted by D^-1, makes D^-1 g and D^-1 v sum to zero in each
            # group. That eliminates the constraint without subtracting one large move from another.
            shares = sharing.shares(inverse)
            gradient = gradient - sharing.to_members(sharing.sum(shares * gradient))
            if vector is not None:
                vector = vector - sharing.to_members(sharing.sum(shares * vector))
        move = inverse * gradient
        if vector is None:
            return move
        scaled = inverse * vector
        return move.addcmul_(scaled, _dot(vector, move) / (1 + _dot(vector, scaled)), value=-1)

    def along(self, shares: Tensor, sharing: Sharing, sample: Sample) -> Tensor:
        alone = sharing.deterministic  # every share is one
        diagonal_part = sample.expect(sharing.sum(self.diagonal if alone else self.diagonal * shares.square())).diag()
        if self.vector is None:
            return diagonal_part
        means = sharing.sum(self.vector if alone else self.vector * shares)
        return diagonal_part + sample.expect_outer(means, means)

    def reduced(self, free: Tensor | None, sharing: Sharing, sample: Sample) -> Tensor:
        """E[diag(1 / p) + m m' / (1 + w' D^-1 w)]: p = P' D^-1 1, m is v's group means under D^-1, and w = v - P m."""
        inverse = self.inverse_diagonal(free)
        pooled = sharing.sum(inverse)
        diagonal_part = sample.expect(pooled.reciprocal()).diag()
        if self.vector is None:
            return diagonal_part
        means = sharing.sum(inverse * self.vector) / pooled
        centred = self.vector - sharing.to_members(means)
        return diagonal_part + sample.expect_outer(means / (1 + _dot(centred, inverse * centred)), means)


class Dense(Curvature):
    """Any H, as a `matrix` (M, N, N). A solve costs O(N^3) a scenario.

    The matrix is regularised in place: its diagonal is made non-negative, and gains RIDGE and then `least`, (M, N).
    """

    def __init__(self, matrix: Tensor, least: Tensor) -> None:
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        diagonal.copy_(diagonal.clamp_min(0) * (1 + RIDGE) + least)
        self.matrix, self.diagonal = matrix, diagonal

    def times(self, move: Tensor) -> Tensor:
        return (self.matrix @ move[..., None])[..., 0]

    def solve(self, gradient: Tensor, free: Tensor | None, sharing: Sharing | None) -> Tensor:
        """By the Schur complement: d = H^-1 (g - P prices), where (P' H^-1 P) prices = P' H^-1 g."""
        if sharing is None:
            return self._solve_free(gradient[..., None], free)[..., 0]
        # A constant in each group changes only the prices. Removing it first avoids cancellation in d.
        shares = sharing.shares(self.inverse_diagonal(free))
        gradient = gradient - sharing.to_members(sharing.sum(shares * gradient))
        groups = sharing.membership.expand(len(gradient), -1, -1)
        solved = self._solve_free(torch.cat([gradient[..., None], groups], 2), free)
        sums = sharing.membership.T @ solved
        prices = _solve(sums[..., 1:], sums[..., :1])
        move: Tensor = (solved[..., :1] - solved[..., 1:] @ prices)[..., 0]
        return move

    def along(self, shares: Tensor, sharing: Sharing, sample: Sample) -> Tensor:
        jacobian = shares[..., None] * sharing.membership
        return _expect_matrix(jacobian.mT @ self.matrix @ jacobian, sample)

    def reduced(self, free: Tensor | None, sharing: Sharing, sample: Sample) -> Tensor:
        solved = self._solve_free(sharing.membership.expand(len(self.matrix), -1, -1), free)
        return _expect_matrix(torch.linalg.inv_ex(sharing.membership.T @ solved).inverse, sample)

    def _solve_free(self, columns: Tensor, free: Tensor | None) -> Tensor:
        """H^-1 `columns`, (M, N, K), among the free institutions, and zero for the others.

        H is first scaled to a unit diagonal (Jacobi scaling), so that the institutions' sizes don't matter.
        """
        scale = self.inverse_diagonal(free).sqrt()[..., None]
        scaled = self.matrix * scale * scale.mT
        scaled.diagonal(dim1=1, dim2=2).fill_(1)
        solved = _solve(scaled, scale * columns)
        return scale * solved


def _solve(matrices: Tensor, columns: Tensor) -> Tensor:
    """matrices^-1 columns, with no error for a singular one. Torch 2.6 can't solve on Apple's MPS, so the CPU does."""
    device = torch.device("cpu") if matrices.is_mps else matrices.device
    solved: Tensor = torch.linalg.solve_ex(matrices.to(device), columns.to(device)).result
    return solved.to(matrices.device)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def _expect_matrix(matrices: Tensor, sample: Sample) -> Tensor:
    """The expectation of one matrix a scenario: (M, G, G) to (G, G)."""
    return sample.expect(matrices.flatten(1)).view(matrices.shape[1:])
