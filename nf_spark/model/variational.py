"""The variational family: independent Gaussians with zero-mean Gaussian priors."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# A matrix for each latent, by name: its means, its variances, or a draw.
Values = dict[str, Tensor]

_FIRST_STD = 0.1
# Early stopping leaves much of a factor's random start in place, so it must be small.
_FIRST_FACTOR_SCALE = 0.02


@dataclass(frozen=True)
class Variable:
    """A latent with its shape. If `learned`, the prior scale of each column is fitted, from `prior_std`."""

    rows: int
    columns: int
    prior_std: float = 1.0
    learned: bool = False
    is_factor: bool = False
    first_mean: tuple[float, ...] = ()


class Gaussians:
    """Several variables packed into one vector. `parameters` [2, size] holds means and log standard deviations."""

    def __init__(self, variables: dict[str, Variable], dtype: torch.dtype = torch.float32) -> None:
        self.variables = variables
        self._sizes = [variable.rows * variable.columns for variable in variables.values()]
        self.size = sum(self._sizes)
        self.parameters = torch.zeros(2, self.size, dtype=dtype)
        self.prior_variance = torch.ones(self.size, dtype=dtype)
        self.set_prior_variances({name: torch.tensor(one.prior_std**2) for name, one in variables.items()})

    def unpack(self, packed: Tensor) -> Values:
        """Views of a vector [size] as the variables' matrices."""
        parts = zip(self.variables.items(), packed.split(self._sizes), strict=True)
        return {name: part.view(variable.rows, variable.columns) for (name, variable), part in parts}

    @property
    def means(self) -> Values:
        return self.unpack(self.parameters[0])

    @property
    def log_stds(self) -> Values:
        return self.unpack(self.parameters[1])

    @property
    def variances(self) -> Values:
        """By way of exp2, which PyTorch runs up to four times as fast as exp."""
        return self.unpack((self.parameters[1] * (2 / math.log(2))).exp2_())

    def start(self, generator: torch.Generator) -> None:
        """Begin narrow and near zero."""
        self.parameters[1].fill_(_FIRST_STD).log_()
        for name, mean in self.means.items():
            if self.variables[name].is_factor:
                mean.copy_(_FIRST_FACTOR_SCALE * torch.randn(mean.shape, generator=generator))
            elif self.variables[name].first_mean:
                mean.copy_(torch.tensor(self.variables[name].first_mean))

    def set_prior_variances(self, by_column: Values) -> None:
        views = self.unpack(self.prior_variance)
        for name, variance in by_column.items():
            views[name].copy_(variance)
