"""A guard for results whose first derivatives are right, and whose second ones would not be."""

from typing import Any

import torch
from torch import Tensor


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, grad: Tensor, anchor: Tensor, name: str) -> Tensor:
        ctx.owner = name
        return grad.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        raise NotImplementedError(f"{ctx.owner} has first derivatives only.")


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, name: str) -> Tensor:
        ctx.save_for_backward(x)
        ctx.owner = name
        return x.view_as(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            grad = _Refusal.apply(grad, *ctx.saved_tensors, ctx.owner)
        return grad, None


def first_order(x: Tensor, name: str) -> Tensor:
    """`x`, whose gradient raises if it is differentiated again.

    `once_differentiable` does not: under `autograd.grad` it leaves the term out in silence.
    """
    return _FirstOrder.apply(x, name)
