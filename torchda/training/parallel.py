"""Lightning's DDP, for processes that are running and connected already."""

import signal
import threading
import warnings
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchda.training.ranks import Ranks


class Together(DDPStrategy):
    """Lightning's own launcher would run the whole command again, tuning and all."""

    def __init__(self, ranks: Ranks, per_node: int) -> None:
        super().__init__(
            cluster_environment=_Started(ranks, per_node),
            find_unused_parameters=True,  # which they are depends on each window's gaps
            broadcast_buffers=False,  # they are constants, large ones and unwritable views
        )

    def setup_distributed(self) -> None:
        self.set_world_ranks()
        if self.root_device.type == "cuda" and dist.is_nccl_available():
            self._ddp_kwargs["process_group"] = dist.new_group(backend="nccl")

    def _setup_model(self, model: nn.Module) -> DistributedDataParallel:
        # Unless DDP knows a weight that is never used, it urges the user to stop looking for any.
        model.idle = nn.Parameter(torch.zeros(1, device=self.root_device))
        try:
            with warnings.catch_warnings():
                # Its successor would still copy the buffers once.
                warnings.filterwarnings("ignore", "`broadcast_buffers` is deprecated")
                return super()._setup_model(model)
        finally:
            del model.idle

    def on_train_start(self) -> None:
        # Lightning's handler starts a broadcast, in the middle of whatever the others exchange.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)


class _Started(LightningEnvironment):
    def __init__(self, ranks: Ranks, per_node: int) -> None:
        super().__init__()
        self._local, self._node = ranks.local, ranks.rank // per_node

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self._local

    def node_rank(self) -> int:
        return self._node

    def teardown(self) -> None:
        """The environment's variables are not this run's to remove."""


def tied(loss: Tensor, module: nn.Module) -> Tensor:
    """The same loss, whose backward pass visits every weight but adds nothing to its gradient.

    DDP joins the exchange only when a weight is visited, so a rank with nothing to learn from its
    window would leave the others waiting. Zeros would not do: Adam's momentum would act on them.
    """
    return _Tie.apply(loss, *(p for p in module.parameters() if p.requires_grad))


class _Tie(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loss: Tensor, *weights: Tensor) -> Tensor:
        ctx.weights = len(weights)
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return gradient, *[None] * ctx.weights
