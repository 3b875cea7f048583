"""PyTorch's Adam as an ascent. Its optimiser classes would import the compiler, which costs every worker seconds."""

import torch
from torch import Tensor
from torch.optim.adam import adam


class Adam:
    """`moments` and `steps` are all of its state, so a checkpoint can be read into them."""

    def __init__(self, parameters: Tensor, momentum: float) -> None:
        self._parameters, self._momentum = parameters, momentum
        self.moments = [torch.zeros_like(parameters), torch.zeros_like(parameters)]
        self.steps = parameters.new_zeros((), dtype=torch.float32)

    def step(self, size: float) -> None:
        """Up the parameters' `grad`."""
        (first, second), gradient = self.moments, self._parameters.grad
        assert gradient is not None
        adam(
            params=[self._parameters],
            grads=[gradient],
            exp_avgs=[first],
            exp_avg_sqs=[second],
            max_exp_avg_sqs=[],
            state_steps=[self.steps],
            fused=True,
            amsgrad=False,
            beta1=self._momentum,
            beta2=0.99,
            lr=size,
            weight_decay=0,
            eps=1e-8,
            maximize=True,
        )
