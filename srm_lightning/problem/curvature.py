"""The curvature H of a utility, and the linear algebra that Newton's method needs with it.

H is minus the Hessian of U, and there is one N by N matrix for each scenario. There are M scenarios, N institutions and
G groups. Gradients, moves and fractions have shape (M, N). P is the membership matrix, with shape (N, G), so that P' d
holds the group sums of a move d.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from srm_lightning.problem.sample import Sample
from srm_lightning.problem.sharing import Sharing

# This fraction of the diagonal of H, or of its rank-one part, is added to the diagonal. A singular H then still gives a
# finite step.
RIDGE = 1e-10
# Where U is linear, H is zero and the ridge adds nothing. So a utility also adds this much curvature, relative to its
# gradient divided by the risk tolerance.
MIN_CURVATURE = 1e-13


class Curvature(ABC):
    """The matrix H in each scenario.

    Several methods take a mask `free`, with shape (M, N), of the institutions that are off the floor. The others do not
    move. None means that all the institutions are free.

    Attributes:
        diagonal: The diagonal of H without any rank-one part, with shape (M, N).
    """

    diagonal: Tensor

    @abstractmethod
    def multiply(self, move: Tensor) -> Tensor:
        """Return the product H d for the move d in each scenario, with shape (M, N)."""

    @abstractmethod
    def solve(self, gradient: Tensor, free: Tensor | None, sharing: Sharing | None) -> Tensor:
        """Return the Newton step, which is the move d, (M, N), that maximises gradient' d - d' H d / 2.

        If `sharing` is given, the move must also leave each group's sum unchanged: P' d = 0.
        """

    @abstractmethod
    def projected_hessian(self, fractions: Tensor, sharing: Sharing, sample: Sample) -> Tensor:
        """Return the Hessian of the expected deficit in the group totals, (G, G), when cash is divided in a fixed way.

        Each member receives its entry of `fractions` of a change in its group's total. The Hessian is then E[A' H A],
        where A = diag(fractions) P.
        """

    @abstractmethod
    def reduced_hessian(self, free: Tensor | None, sharing: Sharing, sample: Sample) -> Tensor:
        """Return the Hessian of the expected deficit in the group totals, (G, G), when cash is divided optimally.

        The Hessian is E[(P' H^-1 P)^-1], where H is restricted to the free institutions.
        """

    def inverse_diagonal(self, free: Tensor | None) -> Tensor:
        """Return 1 / diagonal for the free institutions and zero for the others, with shape (M, N).

        If H is diagonal, additional cash is best divided in proportion to these numbers.
        """
        return self.diagonal.reciprocal() if free is None else free / self.diagonal


class DiagonalPlusRankOne(Curvature):
    """A curvature of the form H = D + v v', where D is diagonal.

    A solve costs O(N) per scenario, by the Sherman-Morrison formula:

        H^-1 g = D^-1 g - D^-1 v (v' D^-1 g) / (1 + v' D^-1 v).

    Args:
        diagonal: The diagonal of D, with shape (M, N). `RIDGE` times v^2 is added to it.
        vector: v, with shape (M, N), or None if H = D.
    """

    def __init__(self, diagonal: Tensor, vector: Tensor | None = None) -> None:
        self.diagonal = diagonal if vector is None else torch.addcmul(diagonal, vector, vector, value=RIDGE)
        self.vector = vector

    def multiply(self, move: Tensor) -> Tensor:
        """Return H d = D d + v (v' d)."""
        product = self.diagonal * move
        if self.vector is None:
            return product
        return product.addcmul_(self.vector, _dot_rows(self.vector, move))

    def solve(self, gradient: Tensor, free: Tensor | None, sharing: Sharing | None) -> Tensor:
        """Return the Newton step, by the Sherman-Morrison formula."""
        inverse = self.inverse_diagonal(free)
        vector = self.vector
        if sharing is not None:
            # Subtracting from g and v their group means, weighted by D^-1, makes D^-1 g and D^-1 v sum to zero in each
            # group. That eliminates the constraint without subtracting one large move from another.
            fractions = sharing.normalise_within_groups(inverse)
            gradient = _subtract_group_means(gradient, fractions, sharing)
            if vector is not None:
                vector = _subtract_group_means(vector, fractions, sharing)
        move = inverse * gradient
        if vector is None:
            return move
        scaled_vector = inverse * vector
        coefficient = _dot_rows(vector, move) / (1 + _dot_rows(vector, scaled_vector))
        return move.addcmul_(scaled_vector, coefficient, value=-1)

    def projected_hessian(self, fractions: Tensor, sharing: Sharing, sample: Sample) -> Tensor:
        """Return E[A' D A + m m'], where A = diag(fractions) P and m = A' v."""
        all_ones = sharing.deterministic  # An institution that is alone in its group has the fraction one.
        expected_diagonal = sample.expect(
            sharing.sum(self.diagonal if all_ones else self.diagonal * fractions.square())
        )
        diagonal_part = expected_diagonal.diag()
        if self.vector is None:
            return diagonal_part
        group_means = sharing.sum(self.vector if all_ones else self.vector * fractions)
        return diagonal_part + sample.expect_outer(group_means, group_means)

    def reduced_hessian(self, free: Tensor | None, sharing: Sharing, sample: Sample) -> Tensor:
        """Return E[diag(1 / p) + m m' / (1 + w' D^-1 w)].

        Here p = P' D^-1 1, m holds the group means of v weighted by D^-1, and w = v - P m.
        """
        inverse = self.inverse_diagonal(free)
        group_inverse = sharing.sum(inverse)
        diagonal_part = sample.expect(group_inverse.reciprocal()).diag()
        if self.vector is None:
            return diagonal_part
        group_means = sharing.sum(inverse * self.vector) / group_inverse
        centred = self.vector - sharing.to_members(group_means)
        denominator = 1 + _dot_rows(centred, inverse * centred)
        return diagonal_part + sample.expect_outer(group_means / denominator, group_means)


class DenseCurvature(Curvature):
    """A curvature that is stored as a full matrix in each scenario. A solve costs O(N^3) per scenario.

    Args:
        matrix: H, with shape (M, N, N). It is regularised in place: its diagonal is made non-negative, multiplied by
            1 + `RIDGE`, and increased by `added_curvature`.
        added_curvature: Positive numbers with shape (M, N).
    """

    def __init__(self, matrix: Tensor, added_curvature: Tensor) -> None:
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        diagonal.copy_(diagonal.clamp_min(0) * (1 + RIDGE) + added_curvature)
        self.matrix = matrix
        self.diagonal = diagonal

    def multiply(self, move: Tensor) -> Tensor:
        """Return H d."""
        return (self.matrix @ move[..., None])[..., 0]

    def solve(self, gradient: Tensor, free: Tensor | None, sharing: Sharing | None) -> Tensor:
        """Return the Newton step, by the Schur complement.

        With `sharing`, the step is d = H^-1 (g - P prices), where the prices solve (P' H^-1 P) prices = P' H^-1 g.
        """
        if sharing is None:
            return self._solve_for_free_members(gradient[..., None], free)[..., 0]
        # Adding a constant to a group's gradient changes only its price. Removing it first avoids cancellation in d.
        fractions = sharing.normalise_within_groups(self.inverse_diagonal(free))
        gradient = _subtract_group_means(gradient, fractions, sharing)
        membership = sharing.membership.expand(len(gradient), -1, -1)
        # The first column of the solution is H^-1 g, and the other G columns are H^-1 P.
        solution = self._solve_for_free_members(torch.cat([gradient[..., None], membership], 2), free)
        group_sums = sharing.membership.T @ solution
        prices = _solve_linear_systems(group_sums[..., 1:], group_sums[..., :1])
        move: Tensor = (solution[..., :1] - solution[..., 1:] @ prices)[..., 0]
        return move

    def projected_hessian(self, fractions: Tensor, sharing: Sharing, sample: Sample) -> Tensor:
        """Return E[A' H A], where A = diag(fractions) P."""
        jacobian = fractions[..., None] * sharing.membership
        return _expect_matrix(jacobian.mT @ self.matrix @ jacobian, sample)

    def reduced_hessian(self, free: Tensor | None, sharing: Sharing, sample: Sample) -> Tensor:
        """Return E[(P' H^-1 P)^-1]."""
        membership = sharing.membership.expand(len(self.matrix), -1, -1)
        solution = self._solve_for_free_members(membership, free)
        return _expect_matrix(torch.linalg.inv_ex(sharing.membership.T @ solution).inverse, sample)

    def _solve_for_free_members(self, columns: Tensor, free: Tensor | None) -> Tensor:
        """Return H^-1 columns, (M, N, K), with H restricted to the free institutions and zeros for the others.

        H is first scaled to a unit diagonal (Jacobi scaling), so that the institutions' sizes do not matter.
        """
        scale = self.inverse_diagonal(free).sqrt()[..., None]
        scaled_matrix = self.matrix * scale * scale.mT
        scaled_matrix.diagonal(dim1=1, dim2=2).fill_(1)
        scaled_solution = _solve_linear_systems(scaled_matrix, scale * columns)
        return scale * scaled_solution


def _subtract_group_means(values: Tensor, fractions: Tensor, sharing: Sharing) -> Tensor:
    """Subtract from each of `values`, (M, N), the mean over its group, weighted by `fractions`."""
    return values - sharing.to_members(sharing.sum(fractions * values))


def _solve_linear_systems(matrices: Tensor, columns: Tensor) -> Tensor:
    """Return matrices^-1 columns for a batch of matrices, without raising an error for a singular one."""
    # Torch 2.6 cannot solve linear systems on Apple's MPS, so those are solved on the CPU.
    device = torch.device("cpu") if matrices.is_mps else matrices.device
    solution: Tensor = torch.linalg.solve_ex(matrices.to(device), columns.to(device)).result
    return solution.to(matrices.device)


def _dot_rows(left: Tensor, right: Tensor) -> Tensor:
    """Return the dot product of each pair of rows, with shape (M, 1)."""
    return (left * right).sum(-1, keepdim=True)


def _expect_matrix(matrices: Tensor, sample: Sample) -> Tensor:
    """Return the expectation, (G, G), of one matrix per scenario, (M, G, G)."""
    return sample.expect(matrices.flatten(1)).view(matrices.shape[1:])
