"""``--help``, and Hydra's complaints put in the same terms."""

import difflib
import re
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager

from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from mtsinfer.cli.groups import CONF, GROUPS, description, options
from mtsinfer.errors import InputError

_USAGE = """\
Calibrate a stochastic simulator to observed data, and check the answer.

Usage: mtsinfer [KEY=VALUE ...] [--multirun]

  mtsinfer experiment=influenza
  mtsinfer experiment=food_queue observed=orders.csv budget=100000 output_dir=runs/a
  mtsinfer simulator=model.py:simulate 'prior.rate=Uniform(0, 5)' observed=data.csv
  mtsinfer cost=model.py:cost 'bounds.staff=[1,20]' 'integer=[staff]' limits.late=0.05
  mtsinfer experiment=my_problem.yaml seed=1,2,3 --multirun

Experiments (experiment=NAME or FILE.yaml; the default is food_queue):
{experiments}

Settings:
  observed=FILE         CSV, TSV, text, xlsx, xls, ods, npy, JSON or Parquet; columns=[a,b] picks columns
  sheet=NAME  unit=min  the workbook's sheet, and the unit of times; decimal=, states the decimal mark
  encoding=cp1251       that of a text file; sheet.context=NAME gives such a setting for another table
  context=[dose]        columns of the data, or a file, that the outputs depend on
  missing=ignore        empty cells were not observed
  missing=outcome       they are a result, such as a timeout, and the simulator's NaN means the same
  failed=unrecorded     nobody counted the failures, so the data are given that a run succeeded
  periodic=[direction]  parameters whose two bounds are the same point, as an angle's are
  simulator=FILE.py:F   your function; batched=false if it takes one parameter vector
  simulator=program     an external program, with simulator.command=[./model,--fast]
  table=FILE            finished runs (parameters and outputs) in place of a simulator
  prior.NAME=DIST(...)  a distribution of torch.distributions or scipy.stats for each parameter
  constraint=a+b<1      what the parameters must meet; or FILE.py:F
  noise=lognormal       for a simulator without noise: normal, student, poisson or negative_binomial too
  robust=true           fit what the model can reproduce, and say what it cannot
  summary=FILE.py:F     reduces long outputs, and the observation too
  budget=N  seed=N      the most simulator runs to spend, and the random seed
  precision=0.1         go on until the error is this many posterior standard deviations
  time_limit=SECONDS    stands in for a budget
  workers=N             processes that run the simulator
  output_dir=FOLDER     where results go; resume=true continues or extends the run there
  job=likelihood        learn the simulator once; likelihood=FILE then answers any data without simulating
  by=COLUMN             one posterior for each subject or site that the column names; a prior such
                        as 'prior.rate=per_group(LogNormal(typical, between))' pools them
  job=sbc sbc.fits=N    refit N simulated data sets, to see whether the posteriors are calibrated

Groups (GROUP=CHOICE; GROUP.OPTION=VALUE changes one option):
{groups}

Flags:
  --multirun, -m        run every combination of comma-separated values
  --cfg job             show the configuration without running it
  --hydra-help          Hydra's other flags
  --version"""

_OTHER_FORMS = {
    "experiment": "a YAML file",
    "simulator": "a function as FILE.py:NAME",
    "prior": "each parameter's as 'prior.NAME=Uniform(0, 1)'",
}


def usage() -> str:
    names = options("experiment")
    width = max(map(len, names)) + 2
    experiments = [f"  {name:<{width}}{description(name)}" for name in names]
    groups = [
        textwrap.fill(
            ", ".join(options(group)), 100, initial_indent=f"  {group:<11}", subsequent_indent=" " * 13
        )
        for group in GROUPS[1:]
    ]
    return _USAGE.format(experiments="\n".join(experiments), groups="\n".join(groups))


def refuse_unknown_settings(config: DictConfig, *own: str) -> None:
    """Refuse a misspelt key, which Hydra lets through in a YAML file. ``own`` are the job's further keys."""
    known = (*_shared_settings(), *own)
    for key in map(str, config):
        if key not in known:
            raise _unknown_setting(key)


@contextmanager
def plain_mistakes() -> Iterator[None]:
    """Raise the mistake behind an error of Hydra or OmegaConf."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise _mistake(error) from error


def _mistake(error: Exception) -> InputError:
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").partition("/")
        if group in GROUPS:
            other = f"; or give {_OTHER_FORMS[group]}" if group in _OTHER_FORMS else ""
            return InputError(
                f"There is no {group} {name!r}. Choose from: {', '.join(options(group))}{other}."
            )
    if isinstance(error, MissingMandatoryValue):
        return InputError(f"The setting {error.full_key} has no value. Add {error.full_key}=VALUE.")
    if match := re.match(r"Could not override '(.+?)'\.\s+To append to your config", str(error)):
        return _unknown_setting(match[1])
    texts = (str(each).partition("\n    full_key")[0].strip() for each in (error, error.__cause__) if each)
    return InputError(": ".join(text.partition("\n\nConfig search path")[0] for text in texts if text))


def _shared_settings() -> list[str]:
    return [*GROUPS[1:], *(str(key) for key in OmegaConf.load(CONF / "config.yaml") if key != "defaults")]


def _unknown_setting(key: str) -> InputError:
    close = difflib.get_close_matches(key, {"experiment", *_shared_settings()} - {key}, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else "See mtsinfer --help."
    return InputError(f"There is no setting {key!r} in this experiment. {hint}")
