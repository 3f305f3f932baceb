"""Whether one run makes a group's whole table, so that ``by=`` tells the observations apart."""

import warnings
from collections.abc import Mapping
from typing import Any

from mtsinfer.errors import InputError
from mtsinfer.events import is_log
from mtsinfer.neural.training.epochs import in_turn
from mtsinfer.priors import as_prior
from mtsinfer.readers.draws import read_draws
from mtsinfer.readers.given import Observations
from mtsinfer.readers.options import Reading
from mtsinfer.running.runner import Runner
from mtsinfer.seeding import seeded

# Logs at so many parameter vectors hardly ever have one length. These runs are not charged to the budget.
_RUNS = 8


def returns_logs(call: Mapping[str, Any], reading: Reading) -> bool:
    """``call`` holds all the arguments of ``fit_posterior``. A few runs show whether their length varies."""
    simulator = call["simulator"]
    if call["summary"] is not None or call["noise"] is not None:
        return False
    if call["likelihood"] is not None:
        return is_log(call["likelihood"]._layout.run_shape)
    # The fit that follows says whatever is wrong or in doubt here.
    with warnings.catch_warnings(action="ignore"), seeded(0, "lengths"):
        try:
            given = Observations(
                call["observed"], simulator, None, call["context"], call["missing"], reading, by=call["by"]
            )
        except InputError:
            return False
        names = getattr(simulator, "parameter_names", None)
        prior = as_prior(read_draws(call["prior"], simulator, reading)[0], names, call["constraint"])
        context = None if given.context is None else in_turn(given.context, _RUNS)
        theta = prior.sample(_RUNS)
    running = {name: call[name] for name in ("batched", "workers", "executor")}
    running |= {"parameter_names": prior.names, "context_names": given.context_names, "naming": given.naming}
    with Runner(simulator, prior.dtype, logs=True, **running) as runner:
        return runner.run(theta, 0, "lengths", context=context).uneven is not None
