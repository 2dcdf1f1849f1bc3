"""From a configuration to the parts of a run."""

import logging
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchda.cli import budget, records
from torchda.cli.fitting import precision
from torchda.cli.launch import config_folder
from torchda.cli.lineup import Lineup
from torchda.cli.observing import is_structural
from torchda.cli.progress import Searches
from torchda.cli.settings import call, choice, dtype_of, make, plain, typed_keys
from torchda.cli.sources import READING
from torchda.cli.surrogates import SurrogateLineup
from torchda.cli.systems import true_system
from torchda.core.values import require_count, require_flag
from torchda.io.netcdf.grid import read_field
from torchda.training.contenders import Contender
from torchda.training.data import Experiments
from torchda.training.field import FieldExperiments
from torchda.training.module import FilterTraining
from torchda.training.objectives import OBJECTIVES, Likelihood, Objective
from torchda.training.optimizer import Schedule
from torchda.training.precision import MIXED
from torchda.training.ranks import Ranks
from torchda.training.trajectories import TrajectoryError, TrajectoryTraining
from torchda.training.twin import TwinExperiments

log = logging.getLogger(__name__)


def reads_record(cfg: DictConfig) -> bool:
    """Whether the run trains on observations from a file, with no truth."""
    return cfg.data.kind != "field" and cfg.data.get("path") is not None


def settle_loss(cfg: DictConfig) -> None:
    if cfg.loss is None:
        cfg.loss = "pointwise" if reads_record(cfg) else "rmse"


def experiments(cfg: DictConfig) -> Experiments:
    """The data, with the facts about it that other parts of the configuration refer to."""
    if is_structural(cfg):
        raise ValueError(
            "A structural model has nothing to train: its variances are fitted as it runs. Give "
            "the same settings to `torchda assimilate`, or to scripts/assimilate.py."
        )
    smoothed = choice(cfg, "estimate", {"filtered": False, "smoothed": True})
    budget.require_room_for_model(cfg)
    make_data = _record if reads_record(cfg) else _field if cfg.data.kind == "field" else _twin
    data = make_data(cfg)
    data.smoothed, data.compile = smoothed, require_flag("compile", cfg.compile)
    data.autocast = MIXED.get(precision(cfg))
    if cfg.checkpoint_every is not None:
        data.checkpoint_every = require_count("checkpoint_every", cfg.checkpoint_every, 1)
    if cfg.surrogate is None and (cfg.rival is not None or cfg.data.get("resolved")):
        raise ValueError("rival and data.resolved need a surrogate, such as surrogate=closure.")
    _fit_localization(cfg, data)
    cfg.facts.update(data.facts())
    if isinstance(data, TwinExperiments) and cfg.surrogate is not None:
        cfg.facts.update(
            change=data.change,
            locations=data.climate.tolist(),
            scales=data.variation.tolist(),
            interval=data.interval,
        )
    return data


def _fit_localization(cfg: DictConfig, data: Experiments) -> None:
    """The default taper and its widths are for a ring. Those that the user asks for stay."""
    run, ring = HydraConfig.get(), OmegaConf.load(config_folder() / "train.yaml")
    given = typed_keys()
    asked = any(key.startswith(("localization", "method.localization")) for key in given)
    default = run.runtime.choices.get("localization") == "signed" and not asked
    if data.system._places() is None:
        if default and "localization" in cfg.method:
            log.info("The model has no geometry, so nothing is localized")
            cfg.localization = {"value": None}
    elif not data.has_truth and data.system.geometry is not None:
        unchanged = cfg.tuning.half_width == OmegaConf.select(ring, "tuning.half_width")
        if unchanged and "tuning.half_width" not in given:
            cfg.tuning.half_width = None


def objective(cfg: DictConfig) -> Objective:
    found = choice(cfg, "loss", OBJECTIVES | {"trajectory": TrajectoryError()})
    if isinstance(found, TrajectoryError) and cfg.surrogate is None:
        raise ValueError("loss=trajectory trains a surrogate. Name one, as in surrogate=mlp.")
    return found


def lineup(cfg: DictConfig, data: Experiments, progress: Searches) -> Lineup:
    if isinstance(data, TwinExperiments) and cfg.surrogate is not None:
        return SurrogateLineup(cfg, data, objective(cfg), progress)
    return Lineup(cfg, data, objective(cfg), progress)


def schedule(cfg: DictConfig) -> Schedule:
    return call("optimizer", Schedule, **cfg.optimizer)


def training(
    cfg: DictConfig, learner: Contender, data: Experiments, notes: dict[str, Any], ranks: Ranks
) -> FilterTraining:
    goal = objective(cfg)
    kind = TrajectoryTraining if isinstance(goal, TrajectoryError) else FilterTraining
    return kind(learner.method, learner.system, data, goal, schedule(cfg), notes, ranks)


def _options(cfg: DictConfig, ignored: tuple[str, ...], advice: str) -> dict[str, Any]:
    """The keys under `data`, but those that only a file of observations has."""
    options = plain(cfg.data)
    for key in ignored:
        value = options.pop(key, None)
        if key in READING and value is not None and value is not False:
            raise ValueError(f"data.{key} is for reading a file of observations. {advice}")
    return {key: value for key, value in options.items() if key != "kind"}


def _record(cfg: DictConfig) -> Experiments:
    needs_truth = {
        f"loss={cfg.loss}": not isinstance(objective(cfg), Likelihood),
        "report_crps=true": cfg.report_crps is True,
        "estimate=smoothed": cfg.estimate == "smoothed",
    }
    if asked := [setting for setting, needs in needs_truth.items() if needs]:
        raise ValueError(
            f"{asked[0]} needs the truth, which a file of observations does not give. Leave it "
            "out: the run then scores forecasts, with loss=pointwise or loss=likelihood."
        )
    return records.FileExperiments(cfg)


def _twin(cfg: DictConfig) -> TwinExperiments:
    options = _options(cfg, (*READING, *records.OWN), "Name one with data.path=FILE.")
    if cfg.data.get("observations_only"):
        if not isinstance(objective(cfg), Likelihood):
            raise ValueError(
                f"loss={cfg.loss} needs the truth, which data.observations_only keeps from "
                "training. Use loss=likelihood or loss=pointwise."
            )
    elif cfg.data.initial_std is None and cfg.data.spin_up:
        raise ValueError(
            "With data.initial_std=null the filter starts from the prior, which the truth has "
            "left after a spin-up. Use data.spin_up=0, or data.observations_only=true."
        )
    system = true_system(cfg)
    budget.require_room(cfg, budget.of_twins(cfg, system._state_dim() or 1))
    return call("data", TwinExperiments, system, cfg.seed, **options)


def _field(cfg: DictConfig) -> FieldExperiments:
    if OmegaConf.select(cfg.data, "path") is None:
        raise ValueError("Name a NetCDF file with data.path=FILE.nc.")
    if "prior" in cfg:
        raise ValueError(
            "A field needs dynamics on its own grid: use experiment=field with its model=stencil."
        )
    if cfg.surrogate is not None:
        raise ValueError(
            "A surrogate is for simulated truths. A field's `model` is learned anyway."
        )
    if cfg.process_std:
        raise ValueError(
            "process_std is for simulated truths. A field's noise comes from its data."
        )
    shared = ("variable", "latitude", "longitude")
    ignored = (*(key for key in READING if key not in ("path", *shared)), "train_cycles")
    options = _options(cfg, ignored, "A field takes only data.variable and its coordinates' names.")
    names = {key: options.pop(key) for key in shared}
    field = read_field(
        str(options.pop("path")), **{k: None if v is None else str(v) for k, v in names.items()}
    )
    dynamics = make(cfg.model, _partial_=True)
    return call("data", FieldExperiments, field, dynamics, cfg.seed, dtype_of(cfg), **options)
