"""Which reading of the paper's text gives its figures: ``python -m studies.paper.readings``."""

import pandas as pd
import torch

from mtsinfer.differentiable.paper import mle_split, nested_split
from studies.paper.estimators import SCALE_SECOND
from studies.paper.replications import Reading, mle_errors, nested_errors
from studies.paper.results import statistics

_BUDGETS = (10**5, 10**6)
_REPLICATIONS = 100
_DATA_SETS = 5
_READINGS = {
    "as printed": Reading(),
    "centred weights": Reading(centred=True),
    "D starts at the first ratio": Reading(warm=True),
    "D is kept within ±3": Reading(largest_score=3),
    **{f"data set {index} alone": Reading(data_set=index) for index in range(_DATA_SETS)},
    **{f"centred, data set {index}": Reading(centred=True, data_set=index) for index in range(_DATA_SETS)},
}
_OWN_READINGS = {
    mle_errors: {"the other pivot": Reading(pivot=SCALE_SECOND)},
    nested_errors: {
        "the mean is kept under 2": Reading(largest_mean=2),
        "centred, mean under 2, data set 0": Reading(centred=True, largest_mean=2, data_set=0),
    },
}
# STS has no D, and is run in the readings that concern the estimators.
_FOR_STS = ("as printed", "centred weights", "data set 0 alone", "centred, data set 0")


def main() -> None:
    torch.set_num_threads(1)
    for title, errors, split in (("θ", mle_errors, mle_split), ("the mean", nested_errors, nested_split)):
        rows = {
            (budget, method, name): statistics(
                errors(split(budget, two), two, _REPLICATIONS, reading)[:, -1, 0]
            )
            for budget in _BUDGETS
            for method, two in (("MTS", True), ("STS", False))
            for name, reading in (_READINGS | _OWN_READINGS[errors]).items()
            if two or name in _FOR_STS
        }
        table = pd.DataFrame(rows).T.to_string(float_format="{:.2g}".format)
        print(f"The error of {title}\n{table}\n", flush=True)


if __name__ == "__main__":
    main()
