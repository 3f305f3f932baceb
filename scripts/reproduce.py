"""Regenerates Tables 1 to 4 and Figures 1 to 5 of Li and Peng."""

import argparse
import sys
from pathlib import Path

NAMES = [*(f"table{number}" for number in range(1, 5)), *(f"figure{number}" for number in range(1, 6))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--setting", choices=["quick", "large", "full"], default="quick", help="minutes, an hour, or hours"
    )
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--output-dir", type=Path, help="the default is runs/paper/SETTING")
    arguments = parser.parse_args()
    # The studies are part of the checkout, not of the installed package.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from studies.paper.results import SETTINGS, reproduce

    folder = arguments.output_dir or Path("runs", "paper", arguments.setting)
    reproduce(SETTINGS[arguments.setting], folder, arguments.only)


if __name__ == "__main__":
    main()
