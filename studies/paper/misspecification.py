"""Li and Peng, section 5.3.2: fitting to outputs against fitting to inputs, with the wrong clerk.

python -m studies.paper.misspecification
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Uniform

from mtsinfer import Posterior, fit_posterior
from mtsinfer.simulators.queues import FoodQueue, paper_orders

_DATA_SETS = 20
_RUNS = 2000
_SLOW_CLERK = {"clerk_shape": 5.0, "clerk_rate": 1.25}
_FOLDER = Path("runs/paper")


def fit(seed: int, clerk: dict[str, float]) -> tuple[Posterior, dict[str, Tensor]]:
    """The posterior, and the observed completion times with the mean ones that each fit predicts."""
    model = FoodQueue()
    (observed, own) = paper_orders(seed, **clerk)
    posterior = fit_posterior(model, Uniform(torch.zeros(2), 15.0), observed, seed=seed)
    torch.manual_seed(seed)
    # Input fitting sees each order's own cooking and packing time, and takes their means.
    thetas = {"output fitting": posterior.sample(_RUNS), "input fitting": own.mean(0).expand(_RUNS, 2)}
    return posterior, {
        "observed": observed[0],
        **{name: model(theta).mean(0) for name, theta in thetas.items()},
    }


def draw(posterior: Posterior, curves: dict[str, Tensor], number: int) -> None:
    posterior.plot().savefig(_FOLDER / f"figure_{number}a.png")
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.plot(range(1, 11), curve, "o-", label=name)
    axes.set(xlabel="order", ylabel="completion time")
    axes.legend()
    figure.savefig(_FOLDER / f"figure_{number}b.png")


def main() -> None:
    _FOLDER.mkdir(parents=True, exist_ok=True)
    draw(*fit(0, {}), number=6)
    fits = [fit(seed, _SLOW_CLERK) for seed in range(_DATA_SETS)]
    draw(*fits[0], number=7)
    truth = torch.cat([paper_orders(seed, **_SLOW_CLERK)[0] for seed in range(100, 100 + _RUNS)]).mean(0)
    for against in ("observed", "true mean"):
        errors = {}
        for name in ("output fitting", "input fitting"):
            gaps = torch.stack([curves[name] - curves.get(against, truth) for _, curves in fits])
            errors[name] = gaps.square().mean(1).sqrt()
            mean = errors[name].mean()
            error = errors[name].std() / _DATA_SETS**0.5
            print(f"{name} against the {against} times: RMSE {mean:.2f} ± {error:.2f}")
        print("output fitting is closer on", int((errors["output fitting"] < errors["input fitting"]).sum()))
    print("flagged as misspecified:", sum(not fit.diagnostics["misspecification"].ok for fit, _ in fits))
    print("mean estimate:", torch.stack([fit.mean for fit, _ in fits]).mean(0).tolist())


if __name__ == "__main__":
    main()
