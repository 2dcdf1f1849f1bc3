"""What every rank but the first does: build the same learner, and take its share of the steps."""

import logging
import signal
import sys
import warnings

from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import setup_globals
from omegaconf import OmegaConf, open_dict

from torchda.cli import build, cluster
from torchda.cli.children import end_with_parent
from torchda.cli.fitting import Reseed, fit, make_trainer
from torchda.cli.launch import BAD_INPUT, stop
from torchda.cli.progress import Finished
from torchda.cli.team import Orders, connection
from torchda.training.guard import Guard
from torchda.training.ranks import Ranks
from torchda.training.selection import Selection


def follow(ranks: Ranks) -> None:
    """Wait for rank 0's orders. It gives the warnings too, as they are the same on all."""
    orders: Orders | None = ranks.first(None)
    if orders is None:
        return
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            _train(orders, ranks)
    except ValueError as error:
        raise ValueError(f"On rank {ranks.rank}: {error}") from error
    finally:
        logging.disable(logging.NOTSET)


def _train(orders: Orders, ranks: Ranks) -> None:
    with open_dict(hydra := OmegaConf.structured(HydraConf)):
        hydra.merge_with(orders.hydra)
    HydraConfig.instance().set_config(OmegaConf.create({"hydra": hydra}))
    OmegaConf.register_new_resolver("run_name", lambda: orders.name, replace=True)
    cfg = orders.cfg
    reseed = Reseed(cfg.seed, ranks.rank)
    reseed("data")
    data = build.experiments(cfg)
    if data.digest != orders.digest:
        raise ValueError(f"The values in {cfg.data.path} are not those that rank 0 has read.")
    selection = Selection(orders.checkpoints, cfg.select_untrained, ranks)
    callbacks = [reseed, Guard(cfg.patience, ranks), selection]
    trainer = make_trainer(cfg, cluster.hardware(cfg), ranks, None, callbacks)
    data.system.to(trainer.strategy.root_device)
    learner = build.lineup(cfg, data, Finished(orders.searches)).learner
    module = build.training(cfg, learner, data, {}, ranks)
    fit(trainer, module, selection.last_path, orders.resumed)  # rank 0 reports a failure


def main() -> None:
    """A process that rank 0 has started. It runs no Hydra, and so makes no folder."""
    end_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for rank 0, which ends the others
    setup_globals()
    seat = cluster.from_torchrun()
    if seat is None:
        sys.exit("This module is started by a training run on several devices.")
    try:
        with connection(seat):
            follow(seat.ranks)
    except (ConnectionError, KeyboardInterrupt):  # rank 0 says so
        sys.exit(1)
    except BAD_INPUT as error:
        stop(error)


if __name__ == "__main__":
    main()
