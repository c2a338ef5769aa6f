import datetime
import gzip
import io

import numpy as np
import openpyxl
import pytest

import cvxrecover as cr
from cvxrecover.io.readings import streamed_readings
from cvxrecover.io.times import as_dates

NAMES = ["a", "Température"]
VALUES = [[1.5, 1234.25], [np.nan, -0.125], [3.0, 2.5]]
ROWS = "2024-03-01 10:00,1.5,1234.25\n2024-03-01 11:00,,-0.125\n2024-03-01 12:00,3,2.5\n"
HEADER = "time,a,Température\n"
CLEAN = HEADER + ROWS
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "decimal commas": EUROPEAN,
    "thousands": "sep=;\n" + EUROPEAN.replace("1234", "1.234"),
    "quoted": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "title, units, footer": f"Rig 7, run 2\n\n{HEADER},m/s^2,°C\n{ROWS}\nMean,2,412\nEOF\n",
    "dated footer": CLEAN + "Exported 2024-03-02 08:00\n",
    "blank rows": CLEAN.replace("\n", "\n,,\n\n"),
    "names with units": " TIME , A [m] , TEMPÉRATURE (°C)\n" + ROWS,
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "gap word": CLEAN.replace(",,", ",#N/A,"),
    "spaces": "# date time a Température\n" + ROWS.replace(",,", ",nan,").replace(",", "   "),
    "no header": ROWS,
    "joined files": "time,a,Température\n1,1.5,1234.25\nTempérature,time,a\n-0.125,2,\n2.5,3,3\n",
    "from R": '"time","a","Température"\n"1",0,1.5,1234.25\n"2",1,NA,-0.125\n"3",2,3,2.5\n',
    "extra columns": 'note,Température,a,time\n"x, y",1234.25,1.5,0\nmax,-0.125,,1\nz,2.5,3,2\n',
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="log.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_gives_the_clean_result(saved, way):
    found = cr.read_readings(saved(SAVED[way]), NAMES)
    np.testing.assert_array_equal(found.values, VALUES)
    assert len(found.times) == 3


@pytest.mark.parametrize("way", [w for w in SAVED if w not in ("joined files", "extra columns")])
def test_the_table_is_found_without_names(saved, way):
    np.testing.assert_array_equal(cr.read_readings(saved(SAVED[way])).values, VALUES)


@pytest.mark.parametrize(
    "way", ["clean", "utf-16", "thousands", "title, units, footer", "no header"]
)
def test_a_stream_is_read_like_a_file(way):
    content = SAVED[way] if isinstance(SAVED[way], bytes) else SAVED[way].encode()
    rows = streamed_readings(io.BufferedReader(io.BytesIO(content)), NAMES, None, None)
    np.testing.assert_array_equal([row.values[0] for row in rows], VALUES)


def test_a_long_table_with_rare_flaws_keeps_every_row(saved):
    values = np.random.default_rng(0).normal(size=(30_000, 2)).round(4)
    lines = [f"{i};{a};{b}".replace(".", ",") for i, (a, b) in enumerate(values)]
    lines[25_000], values[25_000] = "25000;ERR;-9999", np.nan
    lines.insert(20_000, "logger restarted")
    with pytest.warns(cr.RecoveryWarning) as caught:
        found = cr.read_readings(
            saved(gzip.compress("\n".join(["t;a;b", *lines]).encode()), "a.csv.gz")
        )
    np.testing.assert_array_equal(found.values, values)
    np.testing.assert_array_equal(found.times, np.arange(30_000))
    told = " ".join(str(warning.message) for warning in caught)
    assert "'ERR'" in told and "line 20002" in told and "-9999" in told


def test_codes_can_be_replaced_or_announced(saved):
    file = saved("Missing value: -77\na,b\n-9999,-77\n5,1\n")
    with pytest.warns(cr.RecoveryWarning, match="taken as gaps"):
        assert np.isnan(cr.read_readings(file).values[0]).all()
    np.testing.assert_array_equal(
        cr.read_readings(file, missing=[5]).values, [[-9999, -77], [np.nan, 1]]
    )


def test_an_unclear_decimal_mark_is_asked_for(saved):
    file = saved("a\tb\n1,234\t5\n2,500\t6\n")
    with pytest.raises(
        cr.InputError, match=r"line 2, column a: '1,234' may be 1\.234 or 1234.*--decimal"
    ):
        cr.read_readings(file)
    assert cr.read_readings(file, decimal="comma").values[0, 0] == 1.234
    assert cr.read_readings(file, decimal="point").values[0, 0] == 1234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,bb\n1,2\n", "no column for b.*called 'bb'"),
        ("a,b,b\n1,2,3\n", "columns 2 and 3"),
        ("a,b\n1,5,2,5\n", "line 2 has 4 cells"),
        ("a,b\n1,2\n3,4 V\n", "line 3, column b"),
        ("about 1,2.5\n3,4\n5,6\n", "line 1"),
        ("a b c\n1 2 3\n4 5\n", "line 3 has 2 of 3"),
        ('a,b\n1,"2\n' + "3,4\n" * 20, "never closed"),
        ("1,2,3\n4,5,6\n", "3 columns of numbers and no header"),
        ("name,value\na,1\nb,2\n", "down a column"),
        ("a,b\n", "no rows"),
        ("", "empty"),
        (bytes(range(9)) * 40, "not text"),
    ],
)
def test_what_cannot_be_read_is_named(saved, content, message):
    with pytest.raises(cr.InputError, match=rf"log\.csv: .*{message}"):
        cr.read_readings(saved(content), ["a", "b"])


@pytest.mark.filterwarnings("ignore::cvxrecover.RecoveryWarning")
@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("T\n1,5\n2,5\n", [[1.5], [2.5]]),
        ("a,b\nV,1\n1,2\n", [[1, 2]]),
        ("a,b\n1,2\nERR,ERR\n3,4\nERR,4\n", [[1, 2], [np.nan] * 2, [3, 4], [np.nan, 4]]),
        ("a,b\n1,2\n3,4\n5,6\nTotal,12\nSaved by the rig, 2024\n", [[1, 2], [3, 4], [5, 6]]),
        ("Serial,12345\nRate,10\na,b\n1.5,2\n2.5,3\n", [[1.5, 2], [2.5, 3]]),
        ("time,101,102\n0,1.5,2\n1,2.5,3\n", [[1.5, 2], [2.5, 3]]),
        (",0,1\n0,1.5,2\n1,2.5,3\n", [[1.5, 2], [2.5, 3]]),
    ],
)
def test_text_and_data_are_told_apart_without_time_stamps(saved, content, values):
    np.testing.assert_array_equal(cr.read_readings(saved(content)).values, values)


def test_a_column_t_with_thousands_separators_is_the_time_only_if_it_rises(saved):
    rising = saved("t;a\n999,5;1\n1.000,5;2\n")
    assert cr.read_readings(rising).names == ("a",)
    falling = saved("t;a\n1.000,5;1\n999,5;2\n")
    assert cr.read_readings(falling).values.tolist() == [[1000.5, 1], [999.5, 2]]


def test_a_stream_warns_once_of_each_subject():
    content = b"a,b\n" + b"1,2\nERR,-9999\nlogger restarted\n" * 3
    with pytest.warns(cr.RecoveryWarning) as caught:
        list(streamed_readings(io.BufferedReader(io.BytesIO(content)), ["a", "b"], None, None))
    assert len(caught) == 3


def test_names_match_exactly_before_loosely(saved):
    file = saved("T,t,101\n1,2,3\n")
    assert cr.read_readings(file, ["t", "101", "T"]).values.tolist() == [[2, 3, 1]]


def test_date_and_time_columns_are_joined(saved):
    file = saved("Date;Time;a\n01.03.2024;10:00;1\n")
    assert cr.read_readings(file).times.tolist() == ["01.03.2024 10:00"]


@pytest.mark.parametrize(
    ("stamps", "first"),
    [
        (["20140102030000"], "2014-01-02T03:00"),
        (["01.02.2024 10:00"], "2024-02-01T10:00"),
        (["6/1/2015 7:55 PM", "6/13/2015 12:05 AM"], "2015-06-01T19:55"),
        (["2024-01-01T10:00:00+02:00"], "2024-01-01T08:00"),
        (["6/1/2015 7:55"], None),
    ],
)
def test_dates_are_read_only_where_they_are_clear(stamps, first):
    dates = as_dates(np.array(stamps))
    assert dates is None if first is None else dates[0] == np.datetime64(first)


def test_a_workbook_with_notes_and_numbers_typed_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Calibrated", 2024])
    sheet = book.create_sheet("Log")
    for row in (["Rig 7"], [], [None, "Time", *NAMES], [None, None, "m", "°C"]):
        sheet.append(row)
    for hour, row in enumerate([["1,5", 1234.25], [None, -0.125], [3, 2.5]]):
        sheet.append([None, datetime.datetime(2024, 3, 1, hour), *row])
    book.save(tmp_path / "log.xlsx")
    found = cr.read_readings(tmp_path / "log.xlsx", NAMES)
    np.testing.assert_array_equal(found.values, VALUES)
    assert found.times[1] == "2024-03-01 01:00:00"
    with pytest.raises(cr.InputError, match="FILE:SHEET"):
        cr.read_readings(tmp_path / "log.xlsx")
    np.testing.assert_array_equal(cr.read_readings(f"{tmp_path}/log.xlsx:Log").values, VALUES)


def test_arrays(tmp_path):
    np.save(tmp_path / "one.npy", VALUES[0])
    np.save(tmp_path / "turned.npy", np.transpose(VALUES))
    np.savez(tmp_path / "named.npz", readings=np.fliplr(VALUES), names=NAMES[::-1], time=[4, 5, 6])
    assert cr.read_readings(tmp_path / "one.npy", NAMES).values.tolist() == VALUES[:1]
    found = cr.read_readings(tmp_path / "named.npz", NAMES)
    np.testing.assert_array_equal(found.values, VALUES)
    assert found.times.tolist() == [4, 5, 6]
    with pytest.raises(cr.InputError, match="transpose it"):
        cr.read_readings(tmp_path / "turned.npy", NAMES)


def test_one_array_for_each_sensor(tmp_path):
    np.savez(tmp_path / "log.npz", a=[1, 2], b=[3, 4], c=[5, 6, 7])
    assert cr.read_readings(tmp_path / "log.npz", ["b", "a"]).values.tolist() == [[3, 1], [4, 2]]
    with pytest.raises(cr.InputError, match=r"log\.npz: c has 3 readings, but a has 2"):
        cr.read_readings(tmp_path / "log.npz", ["a", "c"])
