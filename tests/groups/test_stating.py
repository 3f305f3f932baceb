"""The prior's two levels, the long table, and what is refused before any run."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import HalfNormal, LogNormal, Normal

import mtsinfer
from mtsinfer import InputError, per_group
from mtsinfer.groups.stating import model_for, stated_levels
from mtsinfer.priors.hierarchy import columns_in
from mtsinfer.readers.grouped import GroupedObservations
from mtsinfer.readers.options import Reading

SHARED = {"typical": Normal(0.0, 1.0), "between": HalfNormal(1.0)}
PRIOR = {**SHARED, "rate": per_group(lambda typical, between: LogNormal(typical, between))}
WEIGHTED = {**SHARED, "rate": per_group(lambda typical, between, weight: Normal(typical * weight, between))}
TABLE = pd.DataFrame(
    {
        "who": list("babab"),
        "weight": [2.0, 3, 2, 3, 2],
        "time": [1.0, 2, 3, 4, 5],
        "level": [10.0, 20, 30, 40, 50],
    }
)


def never(rate, time):
    raise SystemExit("The simulator was run.")


def read(table=TABLE, prior=WEIGHTED, simulator=never, context=("time",), missing=None):
    return GroupedObservations(table, "who", columns_in(prior), simulator, None, context, missing, Reading())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"by": None}, 'whose each row of the data is.*by="patient"'),
        (
            {"prior": {**PRIOR, "top": lambda rate: Normal(rate, 1)}},
            "shared parameter 'top' depends on 'rate'",
        ),
        ({"observed": TABLE.assign(who=["a", "", "b", "b", "a"])}, "Row 2 .* has no who"),
        ({"observed": TABLE.assign(who=[1, 2, np.nan, 1, 2])}, "Row 3 .* has no who"),
        ({"by": "whom"}, "by='whom' is no column"),
        ({"prior": {"rate": per_group(Normal(0, 1))}}, "share nothing"),
        ({"prior": {**SHARED, "rate": per_group(lambda age: Normal(age, 1))}}, "'age', which is neither"),
        ({"prior": {**SHARED, "rate": per_group(lambda time: Normal(time, 1))}}, "differs between the rows"),
        ({"prior": {"x": per_group(lambda rate: Normal(rate, 1)), **PRIOR}}, "entry that comes before it"),
        ({"prior": WEIGHTED, "observed": TABLE.assign(weight=[1, None, 1, None, 1])}, "'a' has no weight"),
        ({"constraint": lambda rate: rate < 1}, "binds only shared"),
        ({"simulator": lambda typical, time: never(0, 0)}, "takes none of the per_group"),
        ({"method": "neural_paper"}, 'needs method="neural"'),
        ({"prior": {**PRIOR, "noise": per_group(HalfNormal(1.0))}, "noise": "normal"}, "share the size"),
        ({"prior": SHARED, "time_limit": 5, "noise": "normal"}, "takes no time_limit"),
    ],
)
def test_mistakes_are_named_before_any_run(changes, message):
    call = {"simulator": never, "prior": PRIOR, "observed": TABLE, "by": "who", "context": ["time"]}
    with pytest.raises(InputError, match=message):
        mtsinfer.fit_posterior(**call | changes)


def test_other_entrances_refuse_per_group():
    with pytest.raises(InputError, match="'rate' is per_group"):
        mtsinfer.fit_likelihood(never, PRIOR)


def test_own_entries_depend_on_columns_and_on_each_other():
    prior = {**WEIGHTED, "wait": per_group(lambda rate: stats.expon(scale=np.exp(rate.numpy())))}
    hierarchy = stated_levels(prior, None, [], read(prior=prior).membership, None, None)[0]
    shared = torch.tensor([[0.5, 0.2]]).double().expand(2, -1)
    own = torch.tensor([[1.2, 3.0], [1.2, -1.0]]).double()
    exact = stats.norm.logpdf(1.2, 0.5 * 3, 0.2) + stats.expon.logpdf(3, scale=np.exp(1.2))
    assert hierarchy.log_prob(own, shared, torch.full((2, 1), 3.0)).tolist() == pytest.approx(
        [exact, -np.inf]
    )
    assert model_for(lambda wait, between, rng: 0, list(prior), hierarchy, None).names == ["wait", "between"]
    assert model_for(lambda theta: 0, list(prior), hierarchy, None).names == list(prior)


def test_a_constant_goes_to_the_simulator_only_if_that_takes_it():
    once = TABLE.assign(weight=[2, 3, None, None, None])
    assert read(once).membership.constants.tolist() == [[2], [3]]
    assert read(context=["time", "weight"]).context_names == ("time",)
    taking = read(simulator=lambda rate, weight, time: 0, context=["time", "weight"])
    assert taking.shaped(1, (1,)).context[:2].tolist() == [[1, 2], [2, 3]]


@pytest.mark.filterwarnings("ignore:.*may sum up other rows")
@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from("xyz"), st.booleans()), min_size=1, max_size=9))
def test_every_value_keeps_its_group_and_its_context(rows):
    labels = ["x", *(label for label, _ in rows)]
    places = np.arange(len(labels)) * 1.5
    levels = np.where([True, *(seen for _, seen in rows)], places, np.nan)
    table = pd.DataFrame({"who": labels, "time": places, "level": levels})
    observations = read(table, PRIOR, missing="ignore")
    data = observations.shaped(1, (1,))
    membership = observations.membership
    assert torch.equal(data.values, data.context)
    assert [membership.labels[owner] for owner in membership.owners] == table.dropna()["who"].tolist()


def test_a_run_may_make_a_whole_series():
    def by_step(rate, context):
        return context

    by_step.context_by_step = True
    observations = read(simulator=by_step)
    data = observations.shaped(3, (3,))
    assert data.values.nan_to_num(-1).tolist() == [[10, 30, 50], [20, 40, -1]]
    assert data.context.tolist() == [[1, 3, 5], [2, 4, 4]]
    assert observations.membership.owners.tolist() == [0, 1]
    with pytest.raises(InputError, match="'b' has 3 rows, but a run of the simulator has 2"):
        observations.shaped(2, (2,))
    with pytest.raises(InputError, match="context_by_step = True"):
        read().shaped(3, (3,))
