"""A posterior in ArviZ's container."""

import warnings
from typing import Any

import torch

from mtsinfer import __version__
from mtsinfer.errors import InputError, whole_number
from mtsinfer.report.groups import is_grouped

# The draws are independent. ArviZ wants several chains before it computes R-hat.
_CHAINS = 4
_DIVISION_SLASH = "\u2215"


def to_arviz(posterior: Any, draws: int = 4000) -> Any:
    """Draws from torch's random state, the observations and the stored predictive outputs."""
    draws = whole_number(draws, "draws", minimum=1)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            import arviz
            import xarray
    except ImportError:
        raise InputError("to_arviz needs ArviZ. Install the extra: pip install 'mtsinfer[arviz]'.") from None
    fitted = posterior._fitted if is_grouped(posterior) else None
    own_names = fitted.names if fitted else []
    kept = {"chain", "draw", *["group"] * bool(fitted)}
    if clashes := sorted(kept & {*posterior.names, *own_names}):
        raise InputError(f"ArviZ keeps the name {clashes[0]!r} for itself. Rename that parameter.")
    # ArviZ 1 replaced its own container by xarray's tree, in which a slash would start a branch.
    is_tree = not arviz.__version__.startswith("0.")
    names = [
        name.replace("/", _DIVISION_SLASH) if is_tree else name for name in (*posterior.names, *own_names)
    ]
    record = posterior.record
    chains = _CHAINS if draws % _CHAINS == 0 and draws >= _CHAINS**2 else 1
    variables, coordinates = _draws(posterior, names, (chains, draws // chains))

    def dataset(variables: dict[str, Any], **coordinates: Any) -> Any:
        source = {"inference_library": "mtsinfer", "inference_library_version": __version__}
        return xarray.Dataset(variables, coordinates, source)

    groups = {
        "posterior": dataset(variables, chain=range(chains), draw=range(draws // chains), **coordinates),
        "observed_data": dataset(
            {"y": (("observation", "output"), record.observed.numpy().copy())},
            observation=range(len(record.observed)),
            output=record.output_names,
        ),
    }
    # Each stored simulation is one observation, so a replicate of the data takes as many as were observed.
    # Those of a pooled fit belong to no row in particular.
    if fitted:
        labels = [fitted.membership.labels[owner] for owner in fitted.membership.owners.tolist()]
        groups["observed_data"] = groups["observed_data"].assign_coords(group=("observation", labels))
    elif replicates := len(record.predictive) // len(record.observed):
        outputs = record.predictive[: replicates * len(record.observed)].numpy().copy()
        groups["posterior_predictive"] = dataset(
            {
                "y": (
                    ("chain", "draw", "observation", "output"),
                    outputs.reshape(1, -1, *record.observed.shape),
                )
            },
            chain=[0],
            draw=range(replicates),
            observation=range(len(record.observed)),
            output=record.output_names,
        )
    return xarray.DataTree.from_dict(groups) if is_tree else arviz.InferenceData(**groups)


def _draws(posterior: Any, names: list[str], shape: tuple[int, int]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables and their further coordinates. A pooled fit gives its kept draws of both levels."""
    if not is_grouped(posterior):
        theta = posterior.sample(shape).numpy()
        return {name: (("chain", "draw"), theta[..., index]) for index, name in enumerate(names)}, {}
    fitted = posterior._fitted
    count = shape[0] * shape[1]
    rows = (torch.randperm(max(count, len(fitted.shared)))[:count] % len(fitted.shared)).view(shape)
    shared = [(("chain", "draw"), each.numpy()) for each in fitted.shared[rows].unbind(-1)]
    own = [(("chain", "draw", "group"), each.numpy()) for each in fitted.own[rows].unbind(-1)]
    return dict(zip(names, [*shared, *own], strict=True)), {"group": fitted.membership.labels}
