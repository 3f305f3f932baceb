"""How long the reader takes for three columns of a long log, as a ratio to pandas.

python -m studies.reading
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mtsinfer import read_observations

ROWS = 30_000
WANTED = ["wait", "service", "queue"]
# The fastest of so many turns is the one that other programs disturbed least.
TURNS = 7


def log() -> pd.DataFrame:
    """Seventeen columns, as a call centre might export them."""
    generator = np.random.default_rng(0)
    arrived = pd.Timestamp("2025-03-03") + pd.to_timedelta(generator.integers(1, 60, ROWS).cumsum(), "s")
    columns = {
        "ticket": [f"T-{number:06d}" for number in range(ROWS)],
        "arrived": arrived,
        "left": arrived + pd.to_timedelta(generator.integers(30, 900, ROWS), "s"),
        "desk": generator.choice(["north", "south", "east"], ROWS),
        "agent": generator.choice(["Ada", "Ben", "Cleo", "Dev", "Eli"], ROWS),
        "outcome": generator.choice(["served", "hung up"], ROWS),
        "wait": generator.exponential(3, ROWS).round(2),
        "service": generator.gamma(2, 2, ROWS).round(2),
        "queue": generator.poisson(4, ROWS),
    }
    columns |= {f"count_{index}": generator.poisson(20, ROWS) for index in range(4)}
    columns |= {f"level_{index}": generator.normal(size=ROWS).round(4) for index in range(4)}
    return pd.DataFrame(columns)


def seconds(read: Callable[[], object]) -> float:
    start = time.process_time()
    read()
    return time.process_time() - start


def main() -> None:
    frame = log()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        frame.to_csv(path, index=False)
        assert np.array_equal(read_observations(path, WANTED), frame[WANTED])
        readers = {
            "mtsinfer": partial(read_observations, path, WANTED),
            "pandas, these columns": partial(pd.read_csv, path, usecols=WANTED),
            "pandas, all columns": partial(pd.read_csv, path),
        }
        turns = pd.DataFrame([{name: seconds(read) for name, read in readers.items()} for _ in range(TURNS)])
    best = turns.min()
    print(pd.DataFrame({"ms": 1000 * best, "ratio": best["mtsinfer"] / best}).round(1))


if __name__ == "__main__":
    main()
