import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ift.data.numbers import readings
from ift.data.reader import read_data
from ift.errors import InputError
from ift.model import limits
from ift.model.reader import read_model

DECAY = {
    "parameters": {"k": "lognormal(0, 1)"},
    "states": {"x": "lognormal(0, 1)"},
    "equations": {"x": "-k * x"},
    "observations": {"prey": "normal(x, 1)", "big_cats": "lognormal(log(x), 1)"},
}
ONE = {"observations": {"y": "normal(x, 1)"}}
CLEAN = "t,prey,big_cats\n0,1200.5,4\n0.5,-2,\n2,,1.25\n"
MEASURED = [[1200.5, 4], [-2, np.nan], [np.nan, 1.25]]
quick = settings(max_examples=200, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "d.csv"

    def reader(content, T=None, forecast=0.0, **changes):
        """Also holds that the clean table, saved and read with the same model, gives the same record."""
        model = read_model(DECAY | changes)
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        record = read_data(model, path if isinstance(content, str | bytes) else content, T, forecast)
        record.table.to_csv(path, index=False)
        assert repr(read_data(model, path, None, forecast).experiments) == repr(record.experiments)
        return record.experiments

    return reader


SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Größe in µm\r\n\r\n" + CLEAN.replace("\n", "\r\n")).encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": "sep=;\nt;prey;big_cats\n0;1.200,5;4\n0,5;-2;\n2;;1,25\n;;\n",
    "quoted commas": 't,prey,big_cats\n0,"1 200,5",4\n"0,5",−2,NA\n2,#N/A,"1,25"\n',
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "title": "Counts of prey, by time\nprey,site 4\n\n" + CLEAN + "Source: field notes\n",
    "headers": CLEAN.replace("t,prey,big_cats", " Time (d) ,PREY [kg], Big Cats"),
    "units": CLEAN.replace("cats\n", "cats\n,kg,1/km2\n"),
    "pandas": ",t,prey,big_cats\n0,0.0,1200.5,4.0\n1,0.5,-2.0,NaN\n2,2.0,,1.25\n",
    "index before time": ",day,prey,big_cats\n0,0,1200.5,4\n1,0.5,-2,\n2,2,,1.25\n",
    "temperature": "day,T,prey,big_cats\n0,20,1200.5,4\n0.5,21,-2,\n2,22,,1.25\n",
    "R": '"t" "prey" "big.cats"\n"1" 0 1200.5 4\n"2" 0.5 -2 NA\n"3" 2 NA 1.25\n',
    "numpy": "# t prey big_cats\n0e0  1.2005e+03 4\n# paused\n5e-1 -2 nan\n2 nan 1.25D+00\n",
    "unsorted": 'big_cats,note,prey,t\n1.25,<0.5,,2\n\n4,,1200.5,0\n,"a,\nb",-2,0.5\n',
    "dates": "date,prey,big_cats\n2020-02-28,1200.5,4\n2020-02-28T13:00+01:00,-2,\n2020-03-01,,1.25\n",
    "day first": "date;prey;big_cats\n28.02.2020;1200,5;4\n28.02.2020 12:00;-2;\n01.03.2020;;1,25\n",
    "month first": "date,prey,big_cats\n2/28/20,1200.5,4\n2/28/20 12:00 PM,-2,\n3/1/20,,1.25\n",
    "month names": 'date,prey,big_cats\n28-Feb-20,1200.5,4\n28 Feb 2020 12:00,-2,\n"March 1, 2020",,1.25\n',
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(read, name):
    (experiment,) = read(SAVED[name])
    np.testing.assert_array_equal(experiment.times, [0, 0.5, 2])
    np.testing.assert_array_equal(experiment.measured, MEASURED)


def test_workbooks_and_frames(read, tmp_path):
    days = [datetime.datetime(2020, 1, 1) + datetime.timedelta(days=t) for t in (0, 0.5, 2)]
    frame = pd.DataFrame(MEASURED, index=pd.DatetimeIndex(days), columns=["prey", "big_cats"])
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        pd.DataFrame({"about": ["prey"]}).to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="counts", startrow=2)
    for source in (frame, frame.convert_dtypes(), tmp_path / "d.xlsx"):
        (experiment,) = read(source)
        np.testing.assert_array_equal(experiment.times, [0, 0.5, 2])
        np.testing.assert_array_equal(experiment.measured, MEASURED)


def test_workbooks_that_need_a_decision(read, tmp_path):
    book = openpyxl.Workbook()
    for page, last in ((book.active, 2), (book.create_sheet("later"), "=1+1")):
        for row in (["t", "y"], [0, 1], [1, last]):
            page.append(row)
    book.save(tmp_path / "d.xlsx")
    with pytest.raises(InputError, match="sheet: 'Sheet'"):
        read(tmp_path / "d.xlsx", **ONE)
    with pytest.raises(InputError, match=r"row 3.*no saved value"):
        read(tmp_path / "d.xlsx", **ONE, data_format={"sheet": "later"})
    assert read(tmp_path / "d.xlsx", **ONE, data_format={"sheet": "Sheet"})[0].measured.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    ("content", "key", "setting", "last_row"),
    [
        ('t,y\n0,7\n1,"1,234"\n', "decimal", "point", (1, 1234)),
        ('t,y\n0,7\n1,"1,234"\n', "decimal", "comma", (1, 1.234)),
        ("t;y\n0;7\n1;1.234\n", "decimal", "comma", (1, 1234)),
        ("t,y\n03/04/2020,7\n03/05/2020,8\n", "dates", "day_first", (30, 8)),
        ("t,y\n03/04/2020,7\n03/05/2020,8\n", "dates", "month_first", (1, 8)),
        ("t,y\n0,7\n1,8\n2,lost\n", "missing", ["lost"], (1, 8)),
    ],
)
def test_an_ambiguous_file_names_the_setting_that_settles_it(read, content, key, setting, last_row):
    with pytest.raises(InputError, match=rf"row \d, column.*data_format: {{{key}"):
        read(content, **ONE)
    (experiment,) = read(content, **ONE, data_format={key: setting})
    assert (experiment.end, experiment.measured[-1, 0]) == last_row


def test_code_pages(read):
    content = "run,t,y\nопыт,0,1\nопыт,1,2\n".encode("cp1251")
    with pytest.raises(InputError, match="encoding"):
        read(content, **ONE, experiment="run")
    assert read(content, **ONE, experiment="run", data_format={"encoding": "cp1251"})[0].label == "опыт"


@pytest.mark.parametrize(
    ("cells", "changes", "times"),
    [
        (["20200131", "20200201"], {}, [0, 1]),
        (["2020-01-02", "2020-01-04"], {"start": "2020-01-01"}, [1, 3]),
        (["43832", "43834"], {"start": "2020-01-01"}, [1, 3]),
        (["2020-01-02", "2020-01-03"], {"time_unit": "h"}, [0, 24]),
        (["00:00:30", "01:00:00"], {"time_unit": "min"}, [0.5, 60]),
    ],
)
def test_clocks(read, cells, changes, times):
    assert read(f"t,y\n{cells[0]},1\n{cells[1]},1\n", **ONE, **changes)[0].times.tolist() == times


@pytest.mark.parametrize(
    ("content", "changes", "message"),
    [
        (CLEAN.replace("prey", "pray"), {}, "no column 'prey'.*Did you mean 'pray'"),
        (CLEAN.replace("1.25", "-1"), {}, "row 4, column 'big_cats': -1 cannot come from"),
        (CLEAN.replace("-2", "low"), {}, "row 3, column 'prey': 'low' is not a number"),
        (CLEAN.replace("-2", "1e999"), {}, "not a finite number"),
        (CLEAN.replace("0.5,-2", ",-2"), {}, "row 3.*no time"),
        (CLEAN + "Total,1198.5,5.25\n", {}, "row 5.*'Total'"),
        (CLEAN, {"start": 1}, "row 2.*before `start`"),
        ("t,y\n0,1,5\n1,2,5\n", ONE, "3 cells, but the header has 2"),
        ('t,y,note\n0,1,\n1,2,"open\n2,3,\n3,4,\n', ONE, "row 3.*quote"),
        ("t,y,y\n0,1,1\n1,2,2\n", ONE, "columns 2 and 3"),
        (",y\n0,1\n1,2\n", ONE, "only numbers the rows"),
        ("y,weight\n0,1\n1,2\n", ONE, "no time column"),
        ("t,y\n", ONE, "no rows"),
        ("", ONE, "empty"),
        ("t,y\n0,1\n", ONE, "after the start"),
        (b"PK\x03\x04 cut short", ONE, "not a readable"),
        ("t,y\n0,1\n1,2.5\n", {"observations": {"y": "poisson(x)"}}, "row 3.*whole number"),
        ("t,y,n\n0,1,5\n1,6,5\n", {"observations": {"y": "binomial(n, x)"}}, "row 3.*outside the range"),
        ("t,y,sd\n0,1,1\n1,2,\n", {"observations": {"y": "normal(x, sd)"}}, "row 3, column 'sd'.*empty"),
        ("t,y,sd\n0,1,1\n1,2,0\n", {"observations": {"y": "normal(x, sd)"}}, "row 3.*must be positive"),
        ("t,y\n0,1\n1,2\n", {"observations": {"y": "normal(x, kk)"}}, "does not declare it.*'k'"),
        (CLEAN, {"states": {"x": 0}}, "row 2.*known initial state"),
        ("t,y,w\n0,1,5\n1,2,6\n", ONE | {"covariates": ["w"]}, "row 3.*must be constant"),
        ("t,y,u\n0,1,5\n1,2,\n", ONE | {"inputs": ["u"]}, "covers the times 0 to 0, but the fit"),
        ("t,y,u\n0,1,5\n1,2,6\n", ONE | {"inputs": ["u"], "forecast": 1}, "the forecast needs 0 to 2"),
        ("t,y,u\n0,1,5\n1,2,6\n1,2,7\n", ONE | {"inputs": ["u"]}, "two values"),
        ("t,y,r\n0,1,a\n1,2,\n", ONE | {"experiment": "r"}, "row 3.*name its experiment"),
        ("t,y,r\n0,1,a\n1,2,a\n2,2,A\n", ONE | {"experiment": "r"}, "row 4.*Did you mean 'a'"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_refusals_name_cause_and_place(read, content, changes, message):
    with pytest.raises(InputError, match=message):
        read(content, **changes)


@pytest.mark.parametrize("limit", ["DATA_BYTES", "COLUMNS", "EXPERIMENTS", "ROWS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="at most"):
        read("t,y,run\n" + "".join(f"{t},1,{t % 3}\n" for t in range(600)), **ONE, experiment="run")


def test_experiments_with_doses_inputs_and_covariates(read):
    content = (
        "run,t,y,u,amount,w\n"
        "10,5,1,0,,70\n10,6,2,,,\n10,9,,4,,\n"
        "2,0,,1,,60\n2,1,4,,10,60\n2,1,3,,5,60\n2,2,5,,,60\n2,3,6,7,20,60\n"
    )
    changes = {"experiment": "run", "inputs": ["u"], "doses": {"x": "amount"}, "covariates": ["w"]}
    two, ten = read(content, T=2, forecast=1, **ONE, **changes)
    assert (two.label, two.start, ten.label, ten.start) == ("2", 0, "10", 5)
    assert (two.times.tolist(), two.measured[:, 0].tolist()) == ([1, 1, 2], [3, 4, 5])
    assert (two.dosing.times.tolist(), two.dosing.amounts.tolist()) == ([1, 3], [[15], [20]])
    assert ten.known(np.array([6.0])).tolist() == [[70, 1]]


@quick
@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]))
def test_grouped_numbers_read_back(number, marks):
    text = f"{number:,.2f}".translate(str.maketrans(",.", marks))
    assert readings(text) == {marks[1]: float(f"{number:.2f}")}


@quick
@given(st.integers(0, len(CLEAN)), st.integers(0, 3), st.text(',;\t\n"0123456789.:/-eNA#²', max_size=6))
def test_a_damaged_file_is_read_or_refused(read, at, cut, inserted):
    try:
        (experiment,) = read(CLEAN[:at] + inserted + CLEAN[at + cut :])
    except InputError as error:
        assert "d.csv" in str(error)
    else:
        assert np.isfinite(experiment.times).all() and experiment.end > experiment.start
