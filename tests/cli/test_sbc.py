import json
from pathlib import Path

QUICK = ("experiment=gaussian_location", "job=sbc", "budget=100", "method.rounds=1", "method.effort=0.05")


def test_the_job_writes_ranks_and_their_plot(command):
    outcome = command(*QUICK, "sbc.fits=5", "sbc.observations=2", "output_dir=out")
    assert outcome.status == 0, outcome.err
    ranks = [rank for (rank,) in json.loads(Path("out/summary.json").read_text())["ranks"]]
    assert len(set(ranks)) == 5
    assert Path("out/ranks.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_size_is_refused(command):
    outcome = command(*QUICK, "sbc.runs=5")
    assert outcome.status == 2
    assert "sbc.fits" in outcome.err
