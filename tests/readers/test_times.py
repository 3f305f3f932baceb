import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as hs

from mtsinfer import InputError, read_observations
from mtsinfer.readers.shaping import check_observed

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("text", "minutes"),
    [
        ("wait|0:03:15|26:00:30|-0:01:00", [3.25, 1560.5, -1]),
        ("wait|0 days 00:03:15|1 days 02:00:00|-1 days +23:59:00", [3.25, 1560, -1]),
        ("wait|3 min 15 s|1h 30m|45s|2m", [3.25, 90, 0.75, 2]),
        ("wait|PT3M15S|P1DT1H", [3.25, 1500]),
        ("wait (mm:ss)|3:15|75:30", [3.25, 75.5]),
        ("lap|3:15.6|0:30.0", [3.26, 0.5]),
        ("arrived (hh:mm)|09:15|13:00", [555, 780]),
        ("arrived|12:15 AM|9:15 AM|12:00 PM|1:00:30 pm", [15, 555, 720, 780.5]),
        ("arrived|2024-02-28 23:50:00|2024-03-01T00:10:30", [1430, 2890.5]),
        ("arrived|2024-03-31T01:30:00+01:00|2024-03-31T03:30:00+02:00", [90, 150]),
        ("arrived|01.03.2024 09:15|02.03.2024 09:15", [555, 1995]),
        ("arrived|03/04/2024 9:15 AM|03/04/2024 1:00 PM", [555, 780]),
        ("arrived|03/12/2024 09:15|03/13/2024 09:15", [555, 1995]),
        ("arrived|12/03/24 09:15|13/03/24 09:15", [555, 1995]),
        ("arrived|1 Mar 2024 09:15|2 Mar 2024 09:15", [555, 1995]),
    ],
)
def test_times_come_in_the_stated_unit(read, text, minutes):
    assert np.ravel(read(text.replace("|", "\n"), unit="min")) == pytest.approx(minutes)


@pytest.mark.parametrize(
    ("text", "unit", "expected", "message"),
    [
        ("0:03:15,31|0:04:00,40", None, [[195, 31], [240, 40]], "is in seconds"),
        ("wait|3:15|4:00", "min", [[195], [240]], r"hours and minutes.*\(mm:ss\)"),
        ("at|23:58:00|00:03:00", "min", [[1438], [3]], "midnight"),
        ("at,wait|45364.5,0:03:00", "min", [[45364.5, 3]], "changes nothing"),
        ("wait|90|30", "min", [[90], [30]], "changes nothing"),
    ],
)
def test_doubts_about_times(read, text, unit, expected, message):
    with pytest.warns(UserWarning, match=message):
        assert read(text.replace("|", "\n"), unit=unit) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day|01/02/2024|02/02/2024", "day or the month may come first"),
        ("at|2024-03-01 09:00Z|2024-03-01 10:00", "time zone"),
        ("day|2024-02-28|2024-02-31", "row 3"),
        ("wait|0:03:15|4|0:01:00", "row 3"),
        ("wait|0:03:15|NA", 'missing="ignore"'),
    ],
)
def test_times_that_have_no_single_reading(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text.replace("|", "\n"), unit="s")


def test_columns_that_are_read_apart_share_their_origin(read):
    text = "born,arrived,left,items\n1980-05-01,2024-03-01 23:50,2024-03-02 00:05,3\n"
    assert read(text, "arrived", unit="min") == [[1430]]
    assert read(text, "left", unit="min") == [[1445]]
    assert read(text) == [[3]]


def test_times_in_workbooks_and_in_memory(tmp_path):
    waits = pd.to_timedelta([195, None, 240], unit="s")
    stamps = pd.Timestamp("2024-03-01") + waits
    clock = [datetime.time(0, 3, 15), None, datetime.time(0, 4)]
    frame = pd.DataFrame({"at": stamps, "clock": clock, "n": [1, 2, 3]})
    frame.to_excel(tmp_path / "log.xlsx", index=False)
    frame.assign(clock=waits).to_parquet(tmp_path / "log.parquet")
    for name in ("log.xlsx", "log.parquet"):
        values = read_observations(tmp_path / name, ["at", "clock"], unit="s", missing="ignore")
        np.testing.assert_array_equal(values.T, [[195, np.nan, 240]] * 2)
    for observed in (pd.Series(waits), waits.to_numpy(), stamps.to_numpy(), clock):
        with pytest.warns(UserWarning, match="seconds"):
            np.testing.assert_array_equal(
                check_observed(observed, missing="ignore")[:, 0], [195, np.nan, 240]
            )


@pytest.mark.filterwarnings("ignore:.*midnight")
@given(hs.lists(hs.integers(-(10**9), 10**9), min_size=1, max_size=2))
def test_the_durations_that_pandas_writes_come_back(tmp_path_factory, milliseconds):
    path = tmp_path_factory.getbasetemp() / "durations.csv"
    pd.DataFrame({"n": 1, "wait": pd.to_timedelta(milliseconds, unit="ms")}).to_csv(path, index=False)
    assert read_observations(path, "wait", unit="ms")[:, 0].tolist() == pytest.approx(milliseconds, abs=1e-4)
