"""Tables 1 to 4 as CSV files and Figures 1 to 5 as pictures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Normal

from mtsinfer.differentiable.paper import Split, mle_split, nested_split
from studies.paper.replications import PATH, Reading, location_data, mle_errors, nested_errors

Errors = Callable[[Split, bool, int, Reading], Tensor]

_METHODS = {"MTS": True, "STS": False}
_QUANTITIES = {mle_errors: ["theta"], nested_errors: ["mean", "variance"]}
# The readings nearest to the paper's figures. Tables 2 and 4 speak of different settings, and so of new data.
_ONE_DATA_SET = Reading(centred=True, data_set=0)
_OWN_DATA = Reading(centred=True)
_BUDGETS = [factor * 10**power for power in range(4, 10) for factor in (1, 3)]


@dataclass(frozen=True)
class Setting:
    """How much is run: the replications, each table's largest budget, and the trajectories' batches."""

    replications: int
    table_budgets: tuple[int, int, int, int]
    path_batches: tuple[int, int]
    nested_path_batch: int


SETTINGS = {
    "quick": Setting(20, (10**6, 3 * 10**5, 10**6, 3 * 10**4), (10**3, 10**4), 10**3),
    "large": Setting(100, (10**8, 10**7, 10**8, 10**7), (10**4, 10**5), 10**4),
    "full": Setting(100, (10**8, 10**8, 10**9, 10**7), (10**4, 10**5), 10**4),
}


@cache
def table(number: int, setting: Setting) -> pd.DataFrame:
    most = setting.table_budgets[number - 1]
    errors = mle_errors if number in (1, 4) else nested_errors
    splits: dict[tuple[str | int, str], Split] = {}
    for method, two_timescales in _METHODS.items():
        if number == 1:
            splits |= {(size, method): mle_split(size, two_timescales) for size in _BUDGETS if size <= most}
        elif number == 3:
            splits |= {
                (size, method): nested_split(size, two_timescales) for size in _BUDGETS[2:] if size <= most
            }
        elif number == 2:
            for outer, batch in ((4, 4), (4, 2), (2, 4), (3, 3)):
                m = round(most ** (1 / outer))
                n = round(most ** (1 / batch))
                splits[f"M=Γ^(1/{outer}), N=Γ^(1/{batch})", method] = Split(most // (m * n), n, m)
        else:
            for sixths in (1, 2, 3, 4):
                n = round(most ** (sixths / 6))
                splits[f"N=Γ^({sixths}/6)", method] = Split(most // n, n)
    rows = []
    reading = _ONE_DATA_SET if number in (1, 3) else _OWN_DATA
    for (label, method), split in splits.items():
        last = errors(split, _METHODS[method], setting.replications, reading)[:, -1]
        for quantity, values in zip(_QUANTITIES[errors], last.T, strict=True):
            described = {"budget" if number in (1, 3) else "split": label, "method": method, "of": quantity}
            rows.append({**described, **split._asdict(), **statistics(values)})
    return pd.DataFrame(rows)


def statistics(errors: Tensor) -> dict[str, float]:
    measures = {"bias": errors.mean(), "sd": errors.std(), "rmse": errors.square().mean().sqrt()}
    measures |= {"mae": errors.abs().mean(), "median": errors.abs().median()}
    return {name: float(value) for name, value in measures.items()}


def figure(number: int, setting: Setting) -> Figure:
    if number == 1:
        splits = {f"error of θ, N = {batch}": Split(PATH, batch) for batch in setting.path_batches}
        return _paths({title: _both(mle_errors, split, setting) for title, split in splits.items()})
    if number == 3:
        both = _both(nested_errors, Split(PATH, setting.nested_path_batch, 10), setting)
        titles = enumerate(("error of the posterior mean", "error of the posterior variance"))
        return _paths(
            {title: {method: path[..., [j]] for method, path in both.items()} for j, title in titles}
        )
    return _neural() if number == 5 else _rates(table(number - 1, setting))


def reproduce(setting: Setting, folder: Path, names: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        if name.startswith("table"):
            found = table(int(name[-1]), setting)
            found.to_csv(folder / f"{name}.csv", index=False)
            print(f"{name}\n{found.to_string(index=False, float_format='{:.2g}'.format)}\n", flush=True)
        else:
            figure(int(name[-1]), setting).savefig(folder / f"{name}.png", dpi=110)
    print(f"Results are in {folder}")


def _both(errors: Errors, split: Split, setting: Setting) -> dict[str, Tensor]:
    return {
        method: errors(split, two, setting.replications, _ONE_DATA_SET) for method, two in _METHODS.items()
    }


def _panels(count: int) -> tuple[Figure, list]:
    canvas = Figure(figsize=(4.6 * count, 3.4), layout="constrained")
    return canvas, list(canvas.subplots(1, count, squeeze=False)[0])


def _paths(panels: Mapping[str, Mapping[str, Tensor]]) -> Figure:
    canvas, axes = _panels(len(panels))
    for axis, (title, paths) in zip(axes, panels.items(), strict=True):
        for method, path in paths.items():
            low, middle, high = path[..., 0].quantile(path.new_tensor([0.25, 0.5, 0.75]), 0)
            axis.plot(range(1, len(middle) + 1), middle, label=f"{method}, median and quartiles")
            axis.fill_between(range(1, len(middle) + 1), low, high, alpha=0.25)
        axis.set(xlabel="iteration", title=title)
        axis.legend()
    return canvas


def _rates(found: pd.DataFrame) -> Figure:
    canvas, axes = _panels(found["of"].nunique())
    for axis, (quantity, rows) in zip(axes, found.groupby("of"), strict=True):
        for method, line in rows.groupby("method"):
            axis.loglog(line["budget"], line["mae"], "o-", label=method)
        axis.set(xlabel="budget Γ", title=f"mean absolute error of {quantity}")
        axis.legend()
    return canvas


def _neural() -> Figure:
    from mtsinfer.api.posterior import fit_posterior
    from mtsinfer.simulators import GaussianLocation

    (data,), ((mean, variance),) = location_data(1)
    grid = mean + variance.sqrt() * torch.linspace(-6, 6, 400, dtype=torch.float64)
    canvas, axes = _panels(2)
    for axis, method in zip(axes, ("neural_paper", "neural_sts"), strict=True):
        posterior = fit_posterior(GaussianLocation(), {"location": Normal(0.0, 1.0)}, data, method=method)
        axis.plot(grid, Normal(mean, variance.sqrt()).log_prob(grid).exp(), "k--", label="exact")
        axis.plot(grid, posterior.log_prob(grid[:, None]).exp(), label=method)
        axis.set(xlabel="θ", title="posterior density")
        axis.legend()
        found = posterior.summary().iloc[0]
        print(
            f"figure5 {method}: mean {found['mean']:.3f} (exact {mean:.3f}), "
            f"sd {found['sd']:.3f} ({variance.sqrt():.3f})"
        )
    return canvas
