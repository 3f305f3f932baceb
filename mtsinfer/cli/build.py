"""Builds the arguments of a library call from the configuration. The jobs share these."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from mtsinfer.api.loading import load
from mtsinfer.cli.distributions import read_distribution
from mtsinfer.cli.expressions import read_constraint
from mtsinfer.cli.user_code import locate
from mtsinfer.errors import InputError, whole_number
from mtsinfer.neural.learned import LearnedLikelihood
from mtsinfer.priors import as_prior
from mtsinfer.readers.conditions import context_rows
from mtsinfer.readers.draws import read_draws
from mtsinfer.readers.options import OPTIONS, Reading
from mtsinfer.running.categories import Categories
from mtsinfer.running.external import ExternalProgram
from mtsinfer.running.logs import as_tables
from mtsinfer.running.runner import Runner

_TABLES = (".csv", ".csv.gz", ".tsv", ".txt", ".xlsx", ".xls", ".xlsb", ".ods", ".json", ".npy", ".parquet")


def setting(config: DictConfig, key: str) -> Any:
    """A setting as plain Python values, or None where it is absent."""
    value = config.get(key)
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def create(node: Any, key: str, **arguments: Any) -> Any:
    """Call ``node``'s ``_target_``. ``key`` is the setting that holds it, for messages."""
    if not isinstance(node, Mapping) or "_target_" not in node:
        raise InputError(f"{key} has options but nothing to give them to. Add {key}=CHOICE; see --help.")
    try:
        return instantiate(node, _convert_="all", **arguments)
    except InstantiationException as error:
        cause = error.__cause__ or error
        raise InputError(f"{key} ({node['_target_']}) cannot be built: {cause}") from error


def simulator(config: DictConfig) -> Any:
    """A shipped simulator, or the user's function, module or class with its keyword arguments."""
    node = setting(config, "simulator")
    if not node:
        raise InputError("There is no simulator. Add simulator=FILE.py:FUNCTION, or choose an experiment.")
    node = {"_source_": node} if isinstance(node, str) else node
    if "_source_" not in node:
        return _with_names_of_prior(create(node, "simulator"), setting(config, "prior"))
    reference = str(node.pop("_source_"))
    found = locate(reference, "simulator")
    if isinstance(found, type):
        try:
            return found(**node)
        except Exception as error:
            raise InputError(f"simulator={reference} cannot be built: {error}") from error
    if not callable(found):
        raise InputError(f"simulator={reference} is a {type(found).__name__}. Name a function or a class.")
    if not node:
        return found
    bound = partial(found, **node)
    for names in ("parameter_names", "output_names", "context_names", "context_by_step", "categories"):
        setattr(bound, names, getattr(found, names, ()))
    return bound


def prior(config: DictConfig) -> Any:
    """Named distributions, one joint distribution, an object in the user's file, or a file of draws."""
    node = setting(config, "prior")
    if not node:
        raise InputError("There is no prior. Give each parameter one, as in 'prior.rate=Uniform(0, 5)'.")
    if isinstance(node, Mapping) and "_target_" not in node:
        return {
            str(name): _distribution(entry, f"prior.{name}", reading(config), list(node))
            for name, entry in node.items()
            if entry is not None
        }
    return _distribution(node, "prior", reading(config))


def observed(config: DictConfig, model: Any = None) -> Any:
    """The observations: a file, listed numbers, a ``_target_``, or ``model``'s outputs at a stated θ."""
    node = setting(config, "observed")
    if node is None:
        raise InputError("There are no observations. Add observed=FILE.")
    if isinstance(node, str):
        return Path(node).expanduser()
    for option in ("columns", "sheet"):
        if Reading(**reading(config)).stated(option) is not None:
            raise InputError(f"{option}= says how to read a file. Add observed=FILE.")
    if not isinstance(node, Mapping):
        return node
    return create(node, "observed") if "_target_" in node else _simulated(node, model, config)


def reading(config: DictConfig) -> dict[str, Any]:
    """The settings that say how to read the data, and any other table."""
    return {option: setting(config, option) for option in OPTIONS}


def reading_beside_data(config: DictConfig) -> dict[str, Any]:
    """Those for a call that does not read the data, to which plain ``columns`` and ``sheet`` belong."""
    own = ("columns", "sheet") if config.get("table") is None else ("columns", "sheet", "decimal", "encoding")
    given = reading(config)
    return given | {option: {} for option in own if not isinstance(given[option], Mapping)}


def constraint(config: DictConfig) -> Any:
    """A comparison of parameters, or a function in the user's file."""
    if (text := config.get("constraint")) is None:
        return None
    return locate(str(text), "constraint") if ":" in str(text) else read_constraint(str(text))


def likelihood(config: DictConfig) -> Any:
    if (path := config.get("likelihood")) is None:
        return None
    if not isinstance(learned := load(str(path)), LearnedLikelihood):
        raise InputError(f"likelihood={path} is no likelihood. Learn one with job=likelihood.")
    return learned


def running(config: DictConfig) -> dict[str, Any]:
    """What every fit is told of how to read its tables and how to simulate, besides the executor."""
    return {
        "batched": config.batched,
        "summary": summary(config),
        "workers": config.workers,
        "constraint": constraint(config),
        "periodic": setting(config, "periodic"),
        **reading(config),
    }


def conditions(config: DictConfig) -> Any:
    """The context: a file, columns of the data, listed numbers or a ``_target_``."""
    node = setting(config, "context")
    return create(node, "context") if isinstance(node, Mapping) and "_target_" in node else node


def summary(config: DictConfig) -> Any:
    node = setting(config, "summary")
    if node is None:
        return None
    return create(node, "summary") if isinstance(node, Mapping) else locate(str(node), "summary")


def method(config: DictConfig) -> tuple[str, dict[str, Any]]:
    """The method's name and its changed options."""
    options = setting(config, "method")
    if not isinstance(options, dict) or "name" not in options:
        raise InputError("There is no method. Add method=CHOICE; see --help.")
    return options.pop("name"), options


def trainer(config: DictConfig, folder: Path) -> dict[str, Any]:
    """Keyword arguments for ``lightning.Trainer``, the logger among them."""
    options = {
        key: _created_within(value, f"trainer.{key}")
        for key, value in (setting(config, "trainer") or {}).items()
    }
    logger = setting(config, "logger")
    return {"logger": create(logger, "logger", save_dir=str(folder)) if logger else False, **options}


@contextmanager
def executor(config: DictConfig) -> Iterator[Any]:
    """The configured ``concurrent.futures`` executor, or None. It is closed afterwards."""
    node = setting(config, "executor")
    if not node:
        yield None
        return
    with create(node, "executor") as opened:
        yield opened


def _with_names_of_prior(model: Any, priors: Any) -> Any:
    """Let a program's arguments name parameters, as in ``{rate}``, without listing the names again."""
    if isinstance(model, ExternalProgram) and not model.parameter_names and isinstance(priors, dict):
        used = any(f"{{{name}}}" in argument for name in priors for argument in model.command)
        model.parameter_names = tuple(priors) * used
    return model


def _created_within(value: Any, key: str) -> Any:
    if isinstance(value, list):
        return [_created_within(entry, key) for entry in value]
    return create(value, key) if isinstance(value, Mapping) and "_target_" in value else value


def _distribution(node: Any, key: str, how: Mapping[str, Any], others: Collection[str] = ()) -> Any:
    if isinstance(node, Mapping) and "_target_" in node:
        return create(node, key)
    # A constant, categories, or values with their probabilities.
    if others and isinstance(node, int | float | list | Mapping):
        return node
    text = str(node)
    if text.endswith(".safetensors"):
        return load(text)
    if text.lower().endswith(_TABLES):
        path = Path(text).expanduser()
        # One parameter's draws are read here, and a whole prior's by the fit, which knows the names.
        return read_draws(path, None, Reading(**how))[0] if others else path
    return (
        locate(text, key) if ":" in text and not text.endswith(")") else read_distribution(text, key, others)
    )


def _simulated(node: Mapping[str, Any], model: Any, config: DictConfig) -> Any:
    if model is None or "theta" not in node or set(node) - {"theta", "count", "seed"}:
        raise InputError(
            f"observed has the keys {', '.join(map(str, node))}. Give observed=FILE, or have the simulator "
            "make the observations from observed.theta, with observed.count and observed.seed if you like."
        )
    count = whole_number(node.get("count", 1), "observed.count", minimum=1)
    seed = whole_number(node.get("seed", 0), "observed.seed")
    try:
        theta = torch.tensor(node["theta"], dtype=torch.float64).reshape(1, -1)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"observed.theta must be a list of numbers, not {node['theta']!r}.") from None
    names = getattr(model, "parameter_names", ())
    if not names and config.get("prior"):
        names = as_prior(read_draws(prior(config), model, Reading(**reading(config)))[0]).names
    if names and len(names) != theta.numel():
        raise InputError(f"observed.theta needs one value for each of {', '.join(names)}.")
    # float32 would lose the fraction of a value such as a timestamp.
    dtype = torch.float64 if theta.abs().max() > 1e5 else torch.float32
    context = conditions(config)
    if context is not None:
        known = getattr(model, "context_names", None) or ()
        context = context_rows(
            context, None, known, Categories.of(model), Reading(**reading(config)).of("context")
        )
        context = context.reshape(1, -1) if getattr(model, "context_by_step", False) else context
        context = context[torch.arange(count) % len(context)]
    with Runner(model, dtype, config.batched, parameter_names=names, logs=True) as runner:
        simulations = runner.run(theta.repeat(count, 1), seed, "observed", context=context)
    simulations.require_success()
    if simulations.uneven is not None:
        return [table for table in as_tables(simulations) if table is not None]
    return simulations.outputs.reshape(count, *(simulations.run_shape or [-1]))
