"""All that is decided before the first row. A continued run takes those decisions over."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchda.cli import budget, observing, sources, systems
from torchda.cli.assimilation import continuing, series, tuning
from torchda.cli.assimilation.case import Case, simulated, with_errors_apart
from torchda.cli.assimilation.trained import SLOTS, SYSTEM, Trained
from torchda.cli.folders import differences, leaves
from torchda.cli.settings import stored_numbers
from torchda.cli.sources import Source
from torchda.core.method import Method
from torchda.core.random import derive_seed, resolve_seed
from torchda.core.system import StateSpaceModel
from torchda.core.values import require_flag
from torchda.io.journal import Journal

log = logging.getLogger(__name__)

METHOD = ("method", *SLOTS, "tuning", "tuned", "checkpoint", "weights")


class Plan(NamedTuple):
    case: Case
    method: Method
    setup: dict[str, Any]  # for the journal


def make(cfg: DictConfig, earlier: Journal) -> Plan:
    before, setup = earlier.setup or {}, request(cfg)
    if before and (changed := _changes(before, setup, (*SYSTEM, "checkpoint", "weights"))):
        log.warning(f"The rows so far were run with {changed}.")
    cfg.seed = setup["seed"] = resolve_seed(before.get("seed", cfg.seed))
    trained = Trained(cfg) if cfg.checkpoint or cfg.weights else None
    if cfg.surrogate is not None and cfg.checkpoint is None:
        raise ValueError("A surrogate must be trained first. Then give its checkpoint=PATH.")
    budget.require_room_for_model(cfg)

    with torch.random.fork_rng(devices=[]):  # a user's layers draw their first weights
        torch.manual_seed(derive_seed(cfg.seed, "model"))
        case = _case(cfg, earlier, trained, setup)
    case = case.ending_at_last_value(earlier.rows)
    continuing.require_same_start(earlier, case.source)
    case.system.to(_device(cfg)).eval()
    setup["columns"] = continuing.columns_of(case.source.observations)
    if trained is not None:
        method, setup["tuned"] = trained.method(), {}
        _require_room(cfg, case, method)
        return Plan(case, method.to(_device(cfg)), setup)

    methods = tuning.methods_for(cfg, case)
    _require_room(cfg, case, trial := methods.classical(**tuning.untuned(methods)))
    if earlier.state is not None and not isinstance(earlier.state.belief, trial.belief_type):
        then = before["settings"]["method"]["_target_"].rpartition(".")[2]
        raise ValueError(
            f"The run in {earlier.folder} used {then}, so {type(trial).__name__} cannot continue "
            "it. Repeat that run's method= or experiment=."
        )
    if before and not _changes(before, setup, METHOD):
        cfg.facts.update(stored_numbers(before["facts"], earlier.folder))
        setup["tuned"] = stored_numbers(before["tuned"], earlier.folder)
    else:
        if before:
            log.warning(f"The rows so far were run with {_changes(before, setup, METHOD)}.")
        setup["tuned"] = tuning.tune(methods, case)
    setup["facts"] = OmegaConf.to_container(cfg.facts)
    return Plan(case, methods.learned(setup["tuned"]).to(_device(cfg)).eval(), setup)


def request(cfg: DictConfig) -> dict[str, Any]:
    """What was asked for, before anything is filled in."""
    path = None if OmegaConf.is_missing(cfg.data, "path") else cfg.data.path
    file = path and Path(str(path)).expanduser()
    stamp = [file.stat().st_size, file.stat().st_mtime_ns] if file and file.is_file() else None
    return {"settings": OmegaConf.to_container(cfg), "stamp": stamp}


def is_repeated(cfg: DictConfig, setup: dict[str, Any]) -> bool:
    """Whether this is the command that began a journal. To overwrite, the file must be the same."""
    now, free = request(cfg), HydraConfig.get().callbacks["keep_earlier_runs"].free
    same = not _changes(setup, now, tuple(setup["settings"]), tuple(free))
    return same and (not cfg.overwrite or now["stamp"] == setup["stamp"])


def _changes(
    before: dict[str, Any],
    now: dict[str, Any],
    sections: tuple[str, ...],
    free: tuple[str, ...] = (),
) -> str:
    old, new = ({key: x["settings"].get(key) for key in sections} for x in (before, now))
    # A setting that a later release adds is no change.
    added = dict(leaves(new)).keys() - dict(leaves(old)).keys()
    return differences(old, new, [*added, *free])


def _device(cfg: DictConfig) -> torch.device:
    try:
        return torch.empty(0, device=str(cfg.device)).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"device={cfg.device} cannot be used: {error}") from error


def _case(
    cfg: DictConfig, earlier: Journal, trained: Trained | None, setup: dict[str, Any]
) -> Case:
    stored = None if trained is None else trained.system()
    if OmegaConf.is_missing(cfg.data, "path") or cfg.data.path is None:
        if observing.is_structural(cfg) or cfg.data.get("kind") == "field":
            raise ValueError("This experiment needs observations. Name them with data.path=FILE.")
        system = stored or _configured(cfg, None, trained)
        return simulated(cfg, system.to(_device(cfg)).requires_grad_(False))

    source = sources.read(cfg)
    setup["span"] = source.times[[0, source.last_observed]].tolist()
    if earlier.setup is not None:
        source = continuing.extended(earlier, source)
    if trained is not None and stored is not None:
        return trained.case(stored, source)
    if trained is not None:
        source = Source(trained.columns(source.observations), source.inputs)
    if observing.is_structural(cfg):
        before = earlier.setup
        if before and "fit" in before and not _changes(before, setup, ("model",)):
            setup["fit"] = before["fit"]
        else:
            source, setup["fit"] = series.fit(cfg, source)
        return series.case(cfg, source, setup["fit"])
    if not require_flag("data.separate", cfg.data.separate):
        system = _configured(cfg, source, trained)
        return Case(system, observing.paced(cfg, source, system))
    y = source.observations
    single = type(y)(y.values[:, :1], y.times, ["each column"])
    system = _configured(cfg, Source(single, source.inputs), trained)
    with_errors_apart(system, y, getattr(system.obs_noise, "std", None))
    return Case(system, observing.paced(cfg, source, system), separate=True)


def _configured(cfg: DictConfig, source: Source | None, trained: Trained | None) -> StateSpaceModel:
    """With a checkpoint, the numbers under `learn` have the values that training found."""
    unknowns = systems.unknowns(cfg) if cfg.checkpoint is not None else {}
    learned = {key: unknown.constant for key, unknown in unknowns.items()}
    if source is None:
        system = systems.assemble(cfg, learned)
    else:
        system = observing.system_for(cfg, source, learned)
    if system.geometry is not None and system.geometry.times is not None:
        raise ValueError(
            "The geometry's observations move, but this command takes them at fixed places. Run "
            "it from Python, with assimilate or io.assimilate_to_file."
        )
    if trained is not None:
        trained.load_weights(system)
    return system


def _require_room(cfg: DictConfig, case: Case, method: Method) -> None:
    sizes = case.state_dim, case.obs_dim
    rows = case.experiments * (len(case.source.observations) + cfg.forecast.steps)
    cure = "Assimilate fewer rows or columns at a time, or lower forecast.steps."
    needs = budget.of_cycle(method, *sizes, case.experiments)
    budget.require_room(cfg, needs + budget.of_rows(method, *sizes, rows, cure))
