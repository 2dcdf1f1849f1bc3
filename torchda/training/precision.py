"""Mixed precision for the networks of a training step, and for nothing else."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from lightning.pytorch.plugins import MixedPrecision

MIXED = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}


class NetworkPrecision(MixedPrecision):
    """Keeps Lightning's scaling of float16 gradients, but leaves autocast to `Experiments`.

    Around a whole step, autocast would also round the losses, and the scores that select weights.
    """

    def forward_context(self) -> AbstractContextManager[None]:  # type: ignore[override]
        return nullcontext()

    def optimizer_step(  # type: ignore[override]
        self, optimizer: Any, model: Any, closure: Callable[[], Any], **options: Any
    ) -> Any:
        def loss() -> Any:
            """None skips the step. The scaler would raise if it found no gradient to check."""
            found = closure()
            return found if any(p.grad is not None for p in model.parameters()) else None

        return super().optimizer_step(optimizer, model, loss, **options)
