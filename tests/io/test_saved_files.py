"""Tables as people save them give the clean table's observations, or a message with the cure."""

import gzip
import re
import unicodedata

import numpy as np
import pytest

WIDE = """date,Zürich,Genève
2017-03-01,1.5,-2.25
2017-03-02,,1204.5
2017-03-14,0.5,12.0
"""
DATES = np.array(["2017-03-01", "2017-03-02", "2017-03-14"], "datetime64[us]")
VALUES = [[1.5, -2.25], [np.nan, 1204.5], [0.5, 12.0]]
HEAD, *ROWS = WIDE.splitlines(keepends=True)
BODY = "".join(ROWS)
EUROPEAN = WIDE.replace(",", ";").replace(".", ",")

SAME = {
    "mark": WIDE.encode("utf-8-sig"),
    "utf-16": WIDE.encode("utf-16"),
    "utf-16 without a mark": WIDE.encode("utf-16-be"),
    "utf-32": WIDE.encode("utf-32"),
    "gzip": gzip.compress(WIDE.encode(), mtime=0),
    "decomposed accents": unicodedata.normalize("NFD", WIDE),
    "windows line ends": WIDE.replace("\n", "\r\n"),
    "mac line ends": WIDE.replace("\n", "\r"),
    "tabs": WIDE.replace(",", "\t"),
    "bars": WIDE.replace(",", "|"),
    "spaces": WIDE.replace(",,", ",NA,").replace(",", "   "),
    "padding": WIDE.replace(",", " , "),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', WIDE),
    "decimal commas": EUROPEAN,
    "a mark for each column": EUROPEAN.replace("1,5", "1.5").replace("0,5", "0.5"),
    "thousands points": EUROPEAN.replace("1204", "1.204"),
    "thousands spaces": EUROPEAN.replace("1204", "1\xa0204"),
    "thousands commas": WIDE.replace("1204.5", '"1,204.5"'),
    "exponents": WIDE.replace("1204.5", "1.2045D+03"),
    "minus sign": WIDE.replace("-2.25", "−2.25"),
    "brackets": WIDE.replace("-2.25", "(2.25)"),
    "title": "Lake report, 2017\n,,\n" + WIDE,
    "export details": "Date,2021-09-04\nTime,12:00\nSource,lake\n\n" + WIDE,
    "group names": "Time,Values,\n" + WIDE,
    "units": HEAD + "UTC,degC,degC\n" + BODY,
    "comments": '# a "note\n' + HEAD + "# more, words\n" + BODY,
    "commented header": "# made by a script\n# " + WIDE,
    "declared separator": "sep=;\n" + WIDE.replace(",", ";"),
    "blank rows": HEAD + "\n  \n".join(ROWS) + ",,\n,,\n",
    "trailing separators": WIDE.replace("\n", ",\n"),
    "capitals": WIDE.replace("date", "DATE"),
    "unusual time name": WIDE.replace("date", "päivä"),
    "unnamed time": WIDE.replace("date", ""),
    "row numbers": "".join(
        f"{k},{row}" for k, row in zip(["", 0, 1, 2], [HEAD, *ROWS], strict=True)
    ),
    "remarks": HEAD.strip() + ",Remarks\n" + BODY.replace("\n", ",checked\n"),
    "unsorted": HEAD + "".join(ROWS[::-1]),
    "repeated rows": WIDE + ROWS[1] + ROWS[0],
    "joined files": WIDE + WIDE,
    "calendar columns": WIDE.replace("date", "Year,Month,Day").replace("2017-03-", "2017,3,"),
}


def assert_clean(obs):
    np.testing.assert_array_equal(obs.times, DATES)
    np.testing.assert_array_equal(obs.values, VALUES)
    assert obs.names == ("Zürich", "Genève")


@pytest.mark.parametrize("form", SAME)
def test_saved_form_gives_the_clean_table(read, form):
    assert_clean(read(SAME[form]))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (WIDE.encode("cp1252"), "cp1252.*`encoding=`"),
        (WIDE.encode().replace("è".encode(), b"\xe8"), "cp1252"),
        (WIDE + "Total,2.0,1214.25\n", "last 1 row.*Total"),
        (WIDE + "Exported on 2021-09-04\n", "last 1 row"),
        (WIDE + "#2017-03-15,1,2\n", "line 5.*comment="),
        (WIDE.replace(",,", ",#DIV/0!,"), "line 3.*missing="),
        (WIDE.replace(",,", ",inf,"), "missing="),
        (WIDE.replace(",,", ",-999,"), "`missing=-999`"),
        (HEAD + ROWS[0] + ",3,4\n" + ROWS[1] + ROWS[2], "no time, first on line 3"),
    ],
)
def test_what_is_guessed_or_left_out_is_reported(read, content, warning):
    with pytest.warns(UserWarning, match=warning) as caught:
        assert_clean(read(content))
    assert len(caught) == 1


def test_an_unknown_column_of_stations_is_not_passed_over(read):
    content = "t,town,a\n1,X,7\n2,Y,9\n"
    with pytest.warns(UserWarning, match="station='town'"):
        read(content)
    assert read(content, station="town").names == ("X", "Y")


def test_a_row_that_is_cut_short_is_reported(read):
    with pytest.warns(UserWarning, match="line 4.*cut short"):
        assert np.isnan(read(WIDE.removesuffix(",12.0\n")).values[2, 1])


@pytest.mark.parametrize(
    ("content", "message", "cure", "value"),
    [
        ('t,a\n1,"1,204"\n', "'1,204' .line 2.*decimal=", {"decimal": "."}, 1204),
        ("t;a\n1;1,204\n", "decimals or thousands", {"decimal": ","}, 1.204),
        ("t,a\n1,7\n2,broken\n", "'broken' .line 3.*missing=", {"missing": "broken"}, 7),
        ("t,a\n1,7\n1,9\n", "line 2.*line 3.*repeats=", {"repeats": "mean"}, 8),
        ("t,a\n1,7\n1,9\n", "repeats=", {"repeats": "last"}, 9),
        ("year,doy,a\n2017,5,7\n", "%Y %j", {"time": ["year", "doy"], "time_format": "%Y %j"}, 7),
        ("t,station,a,b\n1,X,7,9\n", "'a', 'b'.*value=", {"value": "B"}, 9),
        ("when,a\n1,7\n", "time=", {"time": "when"}, 7),
        ("t,a,b,error\n1,7,9,1\n", "error=False", {"error": False}, 7),
        ("t,lat,a\n1,5,7\n", "lon=", {"lat": False, "value": "a"}, 7),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(read, content, message, cure, value):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **cure).values[0, 0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "table.csv: The file is empty"),
        (HEAD, "no row of column names with rows of data"),
        ("1,2\n3,4\n", "no row of column names"),
        (b"PK\x03\x04rest", "workbook"),
        (SAME["gzip"][:-9], "cut short"),
        (WIDE.replace("1.5", "1,5"), "Line 2 has 4 cells"),
        (WIDE.replace("1204.5", '"1204.5'), "Line 3 .* quotation mark"),
        (WIDE.replace("1.5", "about 1.5"), "'about 1.5' .line 2, column 'Zürich'"),
        (WIDE.replace("1.5", "10²"), "not a number"),
        ("t,a,b\n1,5 mm,2\n", "'5 mm'.*not a number"),
        (EUROPEAN.replace("0,5", "0.5"), "mixes decimal marks"),
        (WIDE.replace("Genève", "Zürich"), "Several columns are named 'Zürich'"),
        (WIDE.replace("2017-03-01", "2017-02-30"), "line 2.*not a day of the calendar"),
        (WIDE.replace("2017-03-01", "yesterday"), "'yesterday' .line 2"),
        ("t a b\n1 2 3\n2 4\n", "Line 3 has 2 cells"),
        ("t,lat,lon,value\n1,120,5,7\n", "beyond ±90"),
        ("station,2017-01-01,2017-01-02\nA,1,2\nB,3,4\n", "times running down a column"),
        ("timestamp,a\n1488369600000,1\n", "milliseconds since 1970"),
        ("t,value,error\n1,7,-1\n", "negative error"),
    ],
)
def test_a_faulty_table_is_refused_with_the_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_text_keywords(read):
    assert read("t,Москва\n1,2\n".encode("cp1251"), encoding="cp1251").names == ("Москва",)
    assert read("station,t,value\n#1,1,2\n", comment="").names == ("#1",)
    assert read("t:a\n1:2\n", sep=":").values[0, 0] == 2
    assert read("t,old\n1,2\nt,new\n3,4\n", header=3).names == ("new",)
    assert read(SAME["units"]).units == "degC"
    assert read("t,SST [K]\n1,2\n").units == "K"


@pytest.mark.parametrize(
    "cell",
    [
        "2017-03-14T18:30:00",
        "2017-03-14 18:30",
        "2017-03-14t18:30:00.000z",
        "2017-03-14T19:30:00+01:00",
        "2017-03-15 00:00:00+0530",
        "2017-03-14 13:30 EST",
        "2017-03-14 14:30 America/New_York",
        "2017/3/14 18:30 UTC",
        "14/03/2017 18:30",
        "3/14/2017 6:30 PM",
        "14.03.2017 18:30",
        "14-MAR-2017 18:30",
        '"March 14th, 2017 6:30 pm"',
        '"Tue, 14 Mar 2017 18:30:00 GMT"',
        "20170314T183000Z",
        "201703141830",
        "2017年3月14日 18:30",
    ],
)
def test_date_spellings(read, cell):
    assert read(f"time,a\n{cell},1\n").times[0] == np.datetime64("2017-03-14T18:30")


@pytest.mark.parametrize(
    ("content", "options", "time"),
    [
        ("date,time,a\n14/03/2017,18:30,1", {}, "2017-03-14T18:30"),
        ("date,hour,a\n2017-03-14,18,1", {}, "2017-03-14T18"),
        ("date,time,a\n20170314,18:30,1", {}, "2017-03-14T18:30"),
        ("year,month,day,time,a\n2017,3,14,18:30,1", {}, "2017-03-14T18:30"),
        ("date,a\n2017-03-14 24:00,1", {}, "2017-03-15"),
        ("date,a\n2017-03-14 12:05 AM,1", {}, "2017-03-14T00:05"),
        ("date,a\n03.04.2017,1", {}, "2017-04-03"),
        ("date,a\nMar 2017,1", {}, "2017-03-01"),
        ("date,a\n1500-03-01,1", {}, "1500-03-01"),
        ("time (CET),a\n2017-03-14 18:30,1", {}, "2017-03-14T17:30"),
        ("datetime,tz_cd,a\n2017-03-14 18:30,PDT,1", {}, "2017-03-15T01:30"),
        ("time,a\nhours since 2017-03-14,K\n18,1", {}, "2017-03-14T18"),
        ("time,a\n2017-07-01 12:00,1", {"timezone": "Europe/Paris"}, "2017-07-01T10"),
        ("time,a\n2017 073,1", {"time_format": "%Y %j"}, "2017-03-14"),
        (
            "#YY MM DD hh mm WTMP\n#yr mo dy hr mn degC\n2017 03 14 18 30 1",
            {"time": ["YY", "MM", "DD", "hh", "mm"]},
            "2017-03-14T18:30",
        ),
    ],
)
def test_time_layouts(read, content, options, time):
    obs = read(content, **options)
    assert obs.times[0] == np.datetime64(time)
    assert obs.values.tolist() == [[1]]


@pytest.mark.parametrize(
    ("cells", "message", "cure", "time"),
    [
        (["03/04/2017"], "dayfirst=True", {"dayfirst": True}, "2017-04-03"),
        (["03/04/2017"], "dayfirst=False", {"dayfirst": False}, "2017-03-04"),
        (["42795.270833"], "time_format='excel'", {"time_format": "excel"}, "2017-03-01T06:30"),
        (["1488369600"], "time_format='unix'", {"time_format": "unix"}, "2017-03-01T12"),
        (["2017-03-01 12:00 IST"], "timezone=", {"timezone": "+05:30"}, "2017-03-01T06:30"),
        (["2017-03-01", "2017-03-02T00+01"], "timezone=", {"timezone": "UTC"}, "2017-03-01"),
    ],
)
def test_ambiguous_times(read, cells, message, cure, time):
    content = "time,a\n" + "".join(f"{cell},1\n" for cell in cells)
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **cure).times[0] == np.datetime64(time)


def test_times_that_cannot_be_settled(read):
    with pytest.raises(ValueError, match="dates disagree"):
        read("date,a\n14/03/2017,1\n03/15/2017,2\n")
    with pytest.raises(ValueError, match="twice or never"):
        read("time,a\n2017-10-29 02:30,1\n", timezone="Europe/Paris")
    with pytest.raises(ValueError, match="local time"):
        read("time_local,a\n2017-10-29 02:30,1\n")
    with pytest.warns(UserWarning, match="two-digit year.*2017-03-14"):
        read("date,a\n3/14/17,1\n")


@pytest.mark.parametrize("code", ["1e35", "-999", "-9999.0", "-99.9", "9.96921e+36", "32767"])
def test_an_unmistakable_code_is_missing(read, code):
    content = f"t,sst\n1,28.5\n2,{code}\n3,27.1\n"
    with pytest.warns(UserWarning, match="missing="):
        assert np.isnan(read(content).values[1, 0])
    assert np.isnan(read(content, missing=float(code)).values[1, 0])
    assert read(content, missing=[]).values[1, 0] == float(code)


def test_a_plausible_number_is_not_a_code(read):
    assert read("t,hPa\n1,1003\n2,999\n3,1010\n").values[1, 0] == 999
    assert read("t,lat,lon,value\n1,40,-99,5\n", missing=-99).locations.tolist() == [[40, -99]]
    with pytest.warns(UserWarning, match="99.*was kept"):
        assert read("t,wind\n1,3\n2,99\n3,12\n").values[1, 0] == 99
