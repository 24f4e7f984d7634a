"""What every term is: a torch form that specifies it, and a fused kernel that stands in for it on the CPU."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class Term(ABC):
    #: The value and then the gradient by each input, from float32 arrays in place of `plain`'s tensors.
    fused: Callable[..., tuple[Any, ...]]

    @abstractmethod
    def plain(self, *inputs: Any, **constants: Any) -> Tensor:
        """The value, for autograd on any device."""

    def __call__(self, *inputs: Tensor, **constants: Any) -> Tensor:
        if inputs[0].device.type == "cpu" and inputs[0].dtype == torch.float32:
            return _Fused.apply(self, constants, *inputs)
        return self.plain(*inputs, **constants)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, term: Term, constants: dict[str, Any], *inputs: Tensor) -> Tensor:
        value, *context.gradients = term.fused(*(x.detach().contiguous().numpy() for x in inputs), **constants)
        return torch.tensor(value, dtype=torch.float32)

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        needed = zip(context.gradients, context.needs_input_grad[2:], strict=True)
        return None, None, *(upstream[0] * torch.from_numpy(gradient) if need else None for gradient, need in needed)
