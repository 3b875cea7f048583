"""The variational family: independent Gaussians with zero-mean Gaussian priors."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

Terms = dict[str, Tensor]

_FIRST_STD = 0.1
# Early stopping leaves much of a factor's random start in place, so it must be small.
_FIRST_FACTOR_SCALE = 0.02


@dataclass(frozen=True)
class Term:
    """A matrix of latent variables. If `learned`, the prior scale of each column is fitted, from `prior_std`."""

    rows: int
    columns: int
    prior_std: float = 1.0
    learned: bool = False
    # A factor starts at random, since a product of two zeros has no gradient.
    is_factor: bool = False


def kl_divergence(mean: Tensor, variance: Tensor, prior_variance: Tensor) -> Tensor:
    """KL(N(mean, variance) || N(0, prior_variance)), summed."""
    ratio = variance / prior_variance
    return 0.5 * (mean.square() / prior_variance + ratio - ratio.log() - 1).sum()


class Gaussians:
    """Several terms packed into one vector, so that a draw, an update or a message is a single operation.

    `parameters` [2, size] holds the means and the logs of the standard deviations.
    """

    def __init__(self, terms: dict[str, Term], device: torch.device, dtype: torch.dtype = torch.float32) -> None:
        self.terms = terms
        self._sizes = [term.rows * term.columns for term in terms.values()]
        self.size = sum(self._sizes)
        self.parameters = torch.zeros(2, self.size, device=device, dtype=dtype)
        self.prior_variance = torch.ones(self.size, device=device, dtype=dtype)
        for name, view in self.unpack(self.prior_variance).items():
            view.fill_(terms[name].prior_std ** 2)

    def unpack(self, packed: Tensor) -> Terms:
        """Views of a vector [size] as the terms' matrices."""
        parts = zip(self.terms.items(), packed.split(self._sizes), strict=True)
        return {name: part.view(term.rows, term.columns) for (name, term), part in parts}

    @property
    def means(self) -> Terms:
        return self.unpack(self.parameters[0])

    @property
    def log_stds(self) -> Terms:
        return self.unpack(self.parameters[1])

    @property
    def variances(self) -> Terms:
        return self.unpack(self._std_to_the(2))

    def _std_to_the(self, power: int) -> Tensor:
        """By way of exp2, which PyTorch runs up to four times as fast as exp."""
        return (self.parameters[1] * (power / math.log(2))).exp2_()

    def start(self, generator: torch.Generator) -> None:
        """Begin narrow and near zero. Noise is drawn on the CPU, so the start is the same on every device."""
        self.parameters[1].fill_(_FIRST_STD).log_()
        for name, mean in self.means.items():
            if self.terms[name].is_factor:
                mean.copy_(_FIRST_FACTOR_SCALE * torch.randn(mean.shape, generator=generator))

    def set_prior_variances(self, by_column: Terms) -> None:
        views = self.unpack(self.prior_variance)
        for name, variance in by_column.items():
            views[name].copy_(variance)

    def deviation(self, noise: Tensor) -> Tensor:
        """[size] How far from the means the reparameterised draw for this standard normal noise lies."""
        return self._std_to_the(1).mul_(noise)

    def kl(self) -> Tensor:
        return kl_divergence(self.parameters[0], self._std_to_the(2), self.prior_variance)

    def elbo_gradient(self, draw_gradient: Tensor, deviation: Tensor, prior_weight: float) -> Tensor:
        """[2, size] The gradient of log-likelihood - prior_weight * KL, given that of the first at the draw."""
        mean, gradient = self.parameters[0], torch.empty_like(self.parameters)
        torch.addcdiv(draw_gradient, mean, self.prior_variance, value=-prior_weight, out=gradient[0])
        torch.mul(draw_gradient, deviation, out=gradient[1]).add_(prior_weight)
        gradient[1].addcdiv_(self._std_to_the(2), self.prior_variance, value=-prior_weight)
        return gradient
