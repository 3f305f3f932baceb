"""A posterior in ArviZ's container."""

import warnings
from typing import Any

from mtsinfer import __version__
from mtsinfer.errors import InputError, whole_number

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
    if clashes := sorted({"chain", "draw"} & set(posterior.names)):
        raise InputError(f"ArviZ keeps the name {clashes[0]!r} for itself. Rename that parameter.")
    # ArviZ 1 replaced its own container by xarray's tree, in which a slash would start a branch.
    is_tree = not arviz.__version__.startswith("0.")
    names = [name.replace("/", _DIVISION_SLASH) if is_tree else name for name in posterior.names]
    record = posterior.record
    chains = _CHAINS if draws % _CHAINS == 0 and draws >= _CHAINS**2 else 1
    theta = posterior.sample((chains, draws // chains)).numpy()

    def dataset(variables: dict[str, Any], **coordinates: Any) -> Any:
        source = {"inference_library": "mtsinfer", "inference_library_version": __version__}
        return xarray.Dataset(variables, coordinates, source)

    groups = {
        "posterior": dataset(
            {name: (("chain", "draw"), theta[..., index]) for index, name in enumerate(names)},
            chain=range(chains),
            draw=range(draws // chains),
        ),
        "observed_data": dataset(
            {"y": (("observation", "output"), record.observed.numpy().copy())},
            observation=range(len(record.observed)),
            output=record.output_names,
        ),
    }
    # Each stored simulation is one observation, so a replicate of the data takes as many as were observed.
    if replicates := len(record.predictive) // len(record.observed):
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
