"""Each case is a file with | for its line ends, the columns asked for, and the right values by column."""

import contextlib
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as hs

from mtsinfer import InputError
from mtsinfer.readers.files import chosen_table
from mtsinfer.readers.options import Reading

pytestmark = pytest.mark.filterwarnings("error")

CERTAIN = {
    "no totals": [
        ("day,cases|Mon,3|Tue,5|Wed,8", None, [[3, 5, 8]]),
        ("day,cases|1,3|2,5|3,9|4,17", "cases", [[3, 5, 9, 17]]),
        ("site,n|A,1|B,2|,3|C,4|,9|D,1|,7|E,2|F,5|G,6", None, [[1, 2, 3, 4, 9, 1, 7, 2, 5, 6]]),
        ("date,cases|2024-03-01,3|2024-03-02,5|2024-03-03,4", None, [[3, 5, 4]]),
        ("name,n|Ann,3|Max,5|Bo,4", None, [[3, 5, 4]]),
        ("1|2|3", None, [[1, 2, 3]]),
        ("shop,n|A,0|B,0|C,0|D,0", None, [[0, 0, 0, 0]]),
        ("statistic,value|mean,4|sd,1|min,1|max,9", None, [[4, 1, 1, 9]]),
        ("side,n|N,3|S,5|N,4|S,1", "n", [[3, 5, 4, 1]]),
    ],
    "labels that repeat": [
        ("diagnosis,relapse|AML,0|AML,1|ALL,1|CML,0|CML,1|ALL,1", "relapse", [[0, 1, 1, 0, 1, 1]]),
        ("name,correct|Anna,1|Anna,0|Max,1|Max,1", "correct", [[1, 0, 1, 1]]),
        ("scenario,y|low,0|high,2|average,1|average,1", "y", [[0, 2, 1, 1]]),
        ("site,y|Royal Free Hospital,1|B,2|Royal Free Hospital,4", "y", [[1, 2, 4]]),
    ],
    "heads": [
        ("wait,served|min,people|2.5,31|4.25,40", None, [[2.5, 4.25], [31, 40]]),
        ("wait|min|2.5|4.25", None, [[2.5, 4.25]]),
        ("level|(mmol/L)|2.5|4.25", None, [[2.5, 4.25]]),
        ("day  cases|---  -----|1    3|2    5", "cases", [[3, 5]]),
        ("Site,Leeds|Year,2024||date,cases|2024-03-01,3|2024-03-02,5", "cases", [[3, 5]]),
        ("Site;Leeds|Height;10,5|day;cases|1;3|2;5", "cases", [[3, 5]]),
        ("cases,120||day,cases|1,3|2,5", "cases", [[3, 5]]),
        ("Cases|day,cases|1,3|2,5", "cases", [[3, 5]]),
        ("Waits|wait|2.5|4", "wait", [[2.5, 4]]),
        ("Wait||wait|2.5|4", "wait", [[2.5, 4]]),
        (",North,North|day,cases,deaths|1,3,0|2,5,1", ["deaths", "cases"], [[0, 1], [3, 5]]),
        ("day,sus,inf,rec|1,762,1,0|2,757,6,0", [2], [[1, 6]]),
        ("day,inf|Mon,1|Tue,6", None, [[1, 6]]),
        ("inf|1|6", "inf", [[1, 6]]),
        ("Na,K|1,4.5|6,4", None, [[1, 6], [4.5, 4]]),
        ("week,<5,5-64,65+|1,2,7,4|2,3,9,8", [1, 3], [[2, 3], [4, 8]]),
        ("0-4,65+|2,4.5|3,8", "65+", [[4.5, 8]]),
        ("subject,1,2|1,0.51,0.62|2,0.43,0.47", [1, 2], [[0.51, 0.43], [0.62, 0.47]]),
        ("id,0.1,1,10|1,5,6,9|2,4,7,8", "10", [[9, 8]]),
        ("region,2019,2020|North,3,5|South,4,7", [0, 1], [[3, 4], [5, 7]]),
        ("region,2019,2020|North,3,5|South,4,7", [2020], [[5, 7]]),
        ("region,2019,2020|North,3,5|South,4,7", "South", [[4, 7]]),
        ("Cases|region,2019,2020|North,3,5|South,4,7", None, [[3, 4], [5, 7]]),
        ("2019,2020,2021|3,5,1|4,7,1", "2020", [[5, 7]]),
        ("region,2024-03-01,2024-03-02|North,3,5|South,4,7", [1], [[3, 4]]),
        ("plate,0h,24h|1,3,5|2,4,7", "24h", [[5, 7]]),
    ],
    "feet": [
        ("day,cases|Mon,3|Tue,5||Source: the census of 2024", None, [[3, 5]]),
        ("date,cases|2024-03-01,3|2024-03-02,5|* provisional,|Counted by the night shift,", None, [[3, 5]]),
        ("cases|3|5||Counted by the night shift", None, [[3, 5]]),
        ("day cases|1 3|2 5|Note: counted in 2024 by the night shift", "cases", [[3, 5]]),
        ("day,cases,,,|1,3,,Mean,4|2,5,,,", "cases", [[3, 5]]),
    ],
    "hashes": [
        ("order,wait|#1001,2.5|#1002,4.25", None, [[2.5, 4.25]]),
        ("order,wait|A17,2.5|#1002,4.25|A19,3.5", "wait", [[2.5, 4.25, 3.5]]),
        ("order wait|#1001 2.5|#1002 4.25", "wait", [[2.5, 4.25]]),
        ("# by hand|order;wait|#a1;2,5|#a2;4,25", "wait", [[2.5, 4.25]]),
        ("#,wait|1,2.5|2,4.25", None, [[2.5, 4.25]]),
        ("# the wait of each order|wait|2.5|# lunch|4.25", "wait", [[2.5, 4.25]]),
    ],
    "spaces": [
        ("time wait|2024-03-01 12:03:15 2.5|2024-03-01 12:04:00 3.5", "wait", [[2.5, 3.5]]),
        ("date time wait|2024-03-01 12:03:15 2.5|2024-03-01 12:04:00 3.5", "wait", [[2.5, 3.5]]),
        ("wait (min) served (n)|2.5 31|4 40", "served", [[31, 40]]),
        ("shop name   mean wait|New York    2.5|Leeds       4", "mean wait", [[2.5, 4]]),
        ("day  cases  deaths|1    3      0|2           1|3    9      2", "deaths", [[0, 1, 2]]),
        ("daily cases|987|1 234|2 456", None, [[987, 1234, 2456]]),
        ("daily cases|1 234|2 456", "daily cases", [[1234, 2456]]),
        ("day cases|1 234|2 456", "cases", [[234, 456]]),
        ("a,b||1,2.5||3,4", None, [[1, 3], [2.5, 4]]),
    ],
    "spellings": [
        ("rate|5%|12.5 %|0", None, [[0.05, 0.125, 0]]),
        ('day,cost|1,"$1,234.50"|2,($5.00)|3,-$2|4,7', "cost", [[1234.5, -5, -2, 7]]),
        ("Tag;Preis|1;1.234,50 €|2;3,00 €", "Preis", [[1234.5, 3]]),
        ("cost|$1,234.50|$5.00", None, [[1234.5, 5]]),
        ('a,b|"12,34,567",1|5,2', "a", [[1234567, 5]]),
        ("a;b|1.234;0,5|2.456;1,5", "a", [[1234, 2456]]),
        ("x|2|1.234|2.456", None, [[2, 1.234, 2.456]]),
        ("Wait, min|2,5|4,25", "wait", [[2.5, 4.25]]),
        ("MeanStay,mean.wait (s)|1.5,2", ["mean wait", "mean_stay"], [[2], [1.5]]),
    ],
}
TOTALS = [
    *[
        (f"day,cases|Mon,3|Tue,5|{rows}", "cases", [[3, 5]])
        for rows in ("All,8", "Mean,4", "Median,4", "Total cases,8", "Summe,8", "合计,8", "Total,8|Mean,4")
    ],
    ("day,cases|Mon,3|Tue,5||Total,8|Max,5|SD,1.41|N,2", None, [[3, 5]]),
    ("day,cases|Mon,3|Tue,5|Min,3|Max,5|Mean,4", None, [[3, 5]]),
    ("shop,cases|All,17|A,3|B,5|C,9", None, [[3, 5, 9]]),
    ("day,n,wait|1,3,2.5|2,5,1.25|3,9,4|Total,17,2.6", None, [[1, 2, 3], [3, 5, 9], [2.5, 1.25, 4]]),
    ("day,n|1,3|2,5|3,9|Total,17", ["day", "n"], [[1, 2, 3], [3, 5, 9]]),
    ("Tag;Wert|Mo;1,5|Di;2,25|Summe;3,75", None, [[1.5, 2.25]]),
    ("day cases|Mon 3|Tue 5|Total 8", None, [[3, 5]]),
    ("n,|3,|5,|8,total", "n", [[3, 5]]),
    ("day,cases|Mon,3|Tue,5|Wed,9|,17", "cases", [[3, 5, 9]]),
    ("day,cases|1,3|2,5|3,9|,17", "cases", [[3, 5, 9]]),
]
DOUBTFUL = [
    *[(*case, "Left out rows? .*: a total") for case in TOTALS],
    ("name,n|Ann,3|Bo,1|Max,4|Total,8", None, [[3, 1, 4]], "Left out row 5"),
    ("day,cases|Mon,3|Tue,5|Total,9", None, [[3, 5, 9]], "Kept row 4.*may sum up"),
    ("name,n|Ann,3|Bo,5|Max,5", None, [[3, 5, 5]], "Kept row 4.*may sum up"),
    ("name,n|Ann,0|Bo,1|total,1", None, [[0, 1, 1]], "Kept row 4.*may sum up"),
    ("name,n|Ann,0|Bo,1|Cy,2|mean,1", None, [[0, 1, 2, 1]], "Kept row 5.*may sum up"),
    ("name,n|Ann,3|Bo,5|ALL,8|Cy,1", None, [[3, 5, 8, 1]], "Kept row 4.*may sum up"),
    ("kind,n|AML,3|CML,5|ALL,8", ["kind", "n"], [[1, 2, 0], [3, 5, 8]], "Kept row 4.*may sum up"),
    (
        "day,cases|Mon,3|Tue,5|Total,8|Mon,2|Tue,4|Total,6",
        "cases",
        [[3, 5, 8, 2, 4, 6]],
        "Kept rows 4, 7.*total",
    ),
    ("area,day,n|N,1,3|N,2,5|N,Subtotal,8|S,1,2|S,2,4|S,Subtotal,6", "n", [[3, 5, 8, 2, 4, 6]], "rows 4, 7"),
    ("day,cases|Mon,3|Tue,5|Yhteensä,8", None, [[3, 5, 8]], "Kept row 4.*may sum"),
    ("date,n|2024-03-01,3|2024-03-02,6|Keskiarvo,4.5", None, [[3, 6, 4.5]], "Kept row 4.*may sum"),
    (
        "shop,n|A,3|B,5|North total,8|C,2|South total,2|Total,10",
        None,
        [[3, 5, 8, 2, 2, 10]],
        "rows 4, 6 to 7",
    ),
    ("day,n|Mon,3|Tue,5|Week 1,8|Mon,2|Tue,4|Week 2,6", "n", [[3, 5, 8, 2, 4, 6]], "rows 4, 7.*may sum"),
    ("town,n|Leeds,3|York,5|Hull,9|Bath,2|England,19", None, [[3, 5, 9, 2, 19]], "Kept row 6"),
    ("town,n|England,19|Leeds,3|York,5|Hull,9|Bath,2", None, [[19, 3, 5, 9, 2]], "Kept row 2"),
    ("lead|(BLQ)|1.5|2", None, [[1.5, 2]], "row 2.*write NA"),
    ("lead,zinc|1.5,2|0.5,3|below detection limit,", None, [[1.5, 0.5], [2, 3]], "row 4.*write NA"),
    ("rt,choice|0.5,left|0.6,right|0.4,left", None, [[0.5, 0.6, 0.4]], "'choice'.*left out.*columns="),
    ("date,cases|45355,3|45356,5|45357,9", None, [[45355, 45356, 45357], [3, 5, 9]], "numbers for dates"),
    ("town,n|Leeds,3|York,5|England,8", None, [[3, 5, 8]], "Kept row 4.*sum"),
    ("town,n|Leeds,3|York,5|North,8|Bath,2|Kent,4|South,6", None, [[3, 5, 8, 2, 4, 6]], "rows 4, 7"),
    ("town,n|Leeds,3|York,6|Hull,7|Snitt,5.33", None, [[3, 6, 7, 5.33]], "Kept row 5.*may sum"),
    ("town,n,share|A,3,0.5|B,5,0.2|C,9,0.4|D,2,0.1|UK,19,0.35", "n", [[3, 5, 9, 2, 19]], "Kept row 6.*sum"),
    ("Mon,Tue,Total|3,5,8", None, [[3], [5], [8]], "Kept the column 'Total'"),
    ("n|3|5|9|17", None, [[3, 5, 9, 17]], "Kept row 5.*sum"),
    ("name,n|Ann,3|Bo,5|Max,4", None, [[3, 5, 4]], "Kept row 4.*may sum up"),
    ("Price,Close,Volume|Ticker,A,A|Date,,|2024-01-02,1.5,80|2024-01-03,2,50", "Close", [[1.5, 2]], "header"),
    ("a,b|closed,closed|1,2|3,5", None, [[1, 3], [2, 5]], "row 2.*write NA"),
    ("a,b|shut,closed|1,2|3,5", None, [[1, 3], [2, 5]], "row 2.*no observation"),
    ("Site,Leeds|Year,2024||date,cases|2024-03-01,3|2024-03-02,5", None, [[3, 5]], "row 2.*above the header"),
    ("day,cases|Mon,3|Tue,5||shop,staff|A,1", None, [[3, 5]], "rows 5 to 6.*below the table"),
    ("day,cases|Mon,3|Tue,5|Source: the county, 2024", "cases", [[3, 5]], "row 4.*footnote"),
    ("2019,2020,2021|3,5,1|4,7,1", [0], [[3, 4]], "for the header"),
    ("1,2,4|0.5,0.2,0.7|0.1,0.6,0.3", [0], [[1, 0.5, 0.1]], "may be a header"),
    ("id,0,1|7,3,5|9,4,8", [0], [[3, 4]], "a name, not a position"),
    ("day,n|1,3|#2,5|3,9", "n", [[3, 9]], "row 3.*comment"),
    ("day,n|Mon,3|#Tue,5|Wed,9", "n", [[3, 5, 9]], "row 3.*in spite of"),
    ("a,b|1,2.5||3,4|5,1", None, [[1, 3, 5], [2.5, 4, 1]], 'row 3: empty.*missing="ignore"'),
    ("cases||3|9|4", None, [[3, 9, 4]], 'row 2: empty.*missing="ignore"'),
    ("day,cases,deaths|1,3,0|2,1|3,9,2", "cases", [[3, 1, 9]], "too few cells in row 3"),
    ("day,cases,|1,987,|2,1,234|3,500,", "cases", [[987, 1, 500]], "no name"),
    ("day,cases|Mon,1,234|Tue,2,345", "cases", [[234, 345]], "one name short.*thousands"),
    ('day,n|1,987|2,"1,234"|3,"12,456"', "n", [[987, 1234, 12456]], "thousands mark"),
    ("Fälle|987|1.234|2.456", None, [[987, 1234, 2456]], "thousands mark"),
    ("a,b|987,1|1.234,2", "a", [[987, 1.234]], "decimal mark"),
    ("daily cases|1 234|2 456", None, [[1234, 2456]], "thousands.*one column"),
    ("day cases|1 234|2 456|3 789", [1], [[234, 456, 789]], "thousands.*separate columns"),
    ("Wait, min|2,5|4,25", None, [[2.5, 4.25]], "decimal comma.*one column"),
    ("n|12*|5", None, [[12, 5]], "footnote mark"),
    ("n,mass|1,3 kg|2,5 kg", None, [[1, 2]], "'3 kg'"),
    ("wait_min,n|1.5,3", "wait", [[1.5]], "taken for 'wait'"),
]
REFUSED = [
    ("day,cases|1,987|2,1,234", "cases", "row 3 .*wider than the header"),
    ("shop,wait,served|Leeds,2.5,31|York, North,4.25,40", "served", "row 3 .*wider than the header"),
    ("shop,wait,n,note|Leeds,2.5,31,|York, North,4.25,40,", "n", "row 3 .*wider than the header"),
    ("day;cases|1;3;4|2;5", "cases", "row 2 .*wider than the header"),
    ("cases|3||9", None, 'row 3, column 1 .*missing="ignore"'),
    ("cases,deaths|3,0|,|9,1", None, 'row 3, column 1 .*missing="ignore"'),
    ("cases|no report|5|9", None, "row 2, .*'no report' is not a number"),
    ("cases|no report|5|9", "cases", "row 2, .*'no report' is not a number"),
    ("cases|5|9|no report", None, "row 4, .*'no report' is not a number"),
    ("day,cases|Mon,closed|Tue,5|Wed,9", None, "row 2, .*'closed' is not a number"),
    ("day,cases|Mon,|Tue,5|Wed,9", None, "row 2, .*missing"),
    ("day,cases|Mon,3|Tue,5|Wed,", None, "row 4, .*missing"),
    ("Mon,|Tue,5|Wed,9", None, "row 1, .*missing"),
    ("lead,zinc|1.5,2|0.8,3|below detection limit,below detection limit", None, "row 4, .*not a number"),
    ("lead|1.5|0.8|*", None, "row 4, .*not a number"),
    ("site,lead|A,(BLQ)|A,1.5|B,2", "lead", "row 2, .*not a number"),
    ("y,who|NA,h|1,2|3,2", "y", "row 2, .*missing"),
    ("<5|7|9", None, "row 1, .*'<5' is not a number"),
    ("day  cases  deaths|1    3      0|2           1|3    9      2", "cases", "row 3, column 2 .*missing"),
    ("day cases deaths|1 3 0|2 1|3 9 2", "cases", "row 3: a value is missing"),
    ("rate|5%|0.2", None, "row 3, .*lacks the %"),
    ("cost|$5|€4", None, "row 3, .*lacks the"),
    ("n|3|2024-03-01|5", None, "row 3, .*unlike"),
    ("wait (s),n|1.5,3", "wait (min)", "no column"),
    ("wait (s),wait (min)|90,1.5", "wait", "2 columns named"),
    ("wait,n|1.5,3", ["wait", "wait_max", "wait (s)"], "no column|for both"),
]


@pytest.mark.parametrize(
    ("text", "columns", "expected"), [case for cases in CERTAIN.values() for case in cases]
)
def test_ordinary_files_are_read_without_a_warning(read, text, columns, expected):
    assert np.transpose(read(text.replace("|", "\n"), columns)).tolist() == expected


@pytest.mark.parametrize(("text", "columns", "expected", "message"), DOUBTFUL)
def test_a_doubt_is_a_warning(read, text, columns, expected, message):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pytest.warns(UserWarning, match=message):
            values = read(text.replace("|", "\n"), columns)
    assert np.transpose(values).tolist() == expected


@pytest.mark.parametrize(("text", "columns", "message"), REFUSED)
def test_what_cannot_be_settled_is_refused(read, text, columns, message):
    with pytest.raises(InputError, match=message):
        read(text.replace("|", "\n"), columns)


CELLS = ["1", "2", "3", "1.5"] * 4 + [
    "",
    "a",
    "Total",
    "#1",
    "# a",
    "NA",
    "2019",
    "min",
    "Note: x",
    "2024-03-01",
]


@settings(max_examples=200)
@given(hs.lists(hs.lists(hs.sampled_from(CELLS), min_size=2, max_size=2), min_size=1, max_size=6))
def test_every_row_is_used_or_accounted_for(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "rows.csv"
    path.write_text("\n".join(map(";".join, rows)))
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=UserWarning):
        table = chosen_table(path, Reading())
        assert len(table.numbers("ignore")) == len(table.rows)
        told = set(table.rows)
        for places in re.findall(
            r"Left out rows? ([\d to,]+)|Row (\d) is the header", "\n".join(table.notes)
        ):
            for first, last in re.findall(r"(\d)(?: to (\d))?", "".join(places)):
                told |= set(range(int(first), int(last or first) + 1))
        assert told >= {number for number, row in enumerate(rows, 1) if any(row)}
