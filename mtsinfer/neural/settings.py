"""The options of the neural method's three forms."""

from dataclasses import dataclass

from mtsinfer.errors import InputError, number_above, whole_number


@dataclass(frozen=True)
class Neural:
    """Attributes:
    rounds: how many times to simulate and train. None chooses by the budget.
    effort: a factor on the number of training steps.
    likelihood: "series" shares one law over the steps, "field" one over the cells of a map, and "columns"
        gives each output its own. "auto" tries these and other models, and weighs them by held-out runs.
    """

    rounds: int | None = None
    effort: float = 1.0
    likelihood: str = "auto"

    def __post_init__(self) -> None:
        if self.rounds is not None:
            object.__setattr__(self, "rounds", whole_number(self.rounds, "rounds", minimum=1))
        number_above(self.effort, "effort", 0)
        if self.likelihood not in ("auto", "series", "field", "columns"):
            raise InputError(
                f'likelihood must be "auto", "series", "field" or "columns", not {self.likelihood!r}.'
            )


@dataclass(frozen=True)
class PaperNeural(Neural):
    """Li and Peng, E.2: the rates are ``fast_rate`` and, at step k, ``slow_rate · slow_decay^k``."""

    rounds: int | None = 10
    fast_rate: float = 1e-3
    slow_rate: float = 1e-3
    slow_decay: float = 0.996

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.likelihood in ("series", "field"):
            raise InputError(
                f'The paper\'s methods have no {self.likelihood} likelihood. Use method="neural".'
            )
        number_above(self.fast_rate, "fast_rate", 0)
        number_above(self.slow_rate, "slow_rate", 0)
        if number_above(self.slow_decay, "slow_decay", 0) > 1:
            raise InputError(f"slow_decay={self.slow_decay} would make the rate grow. Give at most 1.")


METHODS: dict[str, Neural] = {
    "neural": Neural(),
    "neural_paper": PaperNeural(),
    "neural_sts": PaperNeural(slow_decay=1.0),
}
