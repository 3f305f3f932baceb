"""Refusing a setting that the chosen job would ignore."""

from collections.abc import Collection
from typing import Any

from omegaconf import DictConfig

from mtsinfer.cli.build import setting
from mtsinfer.errors import InputError

_DATA = ("observed", "columns", "sheet", "unit", "decimal", "encoding", "missing")
_PROBLEM = ("simulator", "prior", "constraint", "summary", "failed", "periodic", *_DATA)
_POSTERIOR = ("precision", "time_limit", "likelihood", "by", "robust")
_TRAINING = ("trainer", "logger")
_PARALLEL = ("workers", "executor")
_NO_FIT = (*_PROBLEM, *_TRAINING, "table", "resume")
_NEVER_USED = {
    "mle": ("prior", "table"),
    "sbc": ("table", "resume", *_TRAINING),
    "optimize": ("table",),
    "forecast": (*_NO_FIT, "batched"),
    "allocate": (*_NO_FIT, *_PARALLEL, "method"),
    "compare": (*_NO_FIT, *_PARALLEL, "method", "batched"),
}
# Besides an empty value, these ask for nothing.
_NEUTRAL: dict[str, list[Any]] = {
    "workers": [1],
    "batched": [True],
    "resume": [False],
    "robust": [False],
    "method": [{"name": "neural"}],
    "trainer": [{"accelerator": "auto"}],
    "logger": [{"_target_": "lightning.pytorch.loggers.CSVLogger", "name": "logs"}],
}


def refuse_ignored_settings(config: DictConfig, typed: Collection[str]) -> None:
    """``typed`` are the top-level keys on the command line."""
    unused = dict.fromkeys(_NEVER_USED.get(config.job, ()), f"job={config.job}")
    if config.job != "posterior":
        unused |= dict.fromkeys(_POSTERIOR, f"job={config.job}")
    if config.job not in ("posterior", "likelihood", "mle"):
        unused["noise"] = f"job={config.job}"
    if config.job == "mle" and (setting(config, "method") or {}).get("name") != "neural":
        unused |= dict.fromkeys(("constraint", "summary", "batched", "noise", *_PARALLEL), "job=mle")
    # An experiment's file may serve several jobs, so these count only on the command line.
    case, keys = _unused_this_time(config)
    unused |= {key: case for key in keys if key in typed}
    for key, case in unused.items():
        if setting(config, key) not in (None, {}, *_NEUTRAL.get(key, ())):
            raise InputError(f"{case} takes no {key}, and would ignore it. Remove it.")
    cluster = setting(config, "executor")
    is_dask = isinstance(cluster, dict) and str(cluster.get("_target_")).endswith(".DaskExecutor")
    if is_dask and cluster.get("address") and "workers" in cluster:
        raise InputError("A cluster at executor.address has its own workers. Remove executor.workers.")


def can_resume(config: DictConfig) -> bool:
    return "resume" not in (*_NEVER_USED.get(config.job, ()), *_unused_this_time(config)[1])


def _for_data_alone(config: DictConfig) -> tuple[str, ...]:
    """The settings of the data, without those that say how to read another of the job's tables."""
    for_runs = ["missing"] * (config.get("missing") == "outcome")
    if config.table is not None:
        return ("observed",) if for_runs else ("observed", "missing")
    by_table = for_runs + [key for key in _DATA[1:] if isinstance(setting(config, key), dict)]
    has_files = any(isinstance(config.get(key), str) for key in ("context", "prior"))
    return tuple(key for key in _DATA if key not in (*by_table, *("unit", "decimal", "encoding") * has_files))


def _unused_this_time(config: DictConfig) -> tuple[str, tuple[str, ...]]:
    if config.job == "sbc":
        return "job=sbc simulates its own data, so it", _for_data_alone(config)
    if config.job == "likelihood":
        return "job=likelihood needs no data, so it", (
            *_for_data_alone(config),
            "failed",
            *["budget"] * (config.table is not None),
        )
    if (
        config.job == "posterior"
        and config.likelihood is not None
        and (config.by is not None or not (config.get("simulator") and config.budget))
    ):
        unused = (
            "table",
            "resume",
            "method",
            "batched",
            "noise",
            "periodic",
            "precision",
            "robust",
            "time_limit",
            *_TRAINING,
            *_PARALLEL,
        )
        return "An answer from a learned likelihood simulates nothing, so it", (
            *unused,
            *["budget"] * bool(config.budget),
        )
    if config.job == "posterior" and config.table is not None:
        return "A fit from a table uses all its rows, so it", ("budget",)
    if config.job == "optimize" and (config.get("posterior") is not None or not config.get("prior")):
        return "This optimization fits no posterior, so it", (*_PROBLEM, *_TRAINING, "fit_budget")
    if config.job == "allocate" and config.get("pilot") is None:
        return "An allocation without a pilot", ("seed", "batched")
    return "", ()
