"""Series run from their oldest point to their newest, or the reason why not is given."""

import numpy as np
import pandas as pd
import pytest

from gemini.media import ReadingWarning, UnreadableFileError
from gemini.media.kinds import KINDS

pytestmark = pytest.mark.filterwarnings("error::gemini.media.ReadingWarning")

WALKS = np.random.default_rng(0).standard_normal((2, 40)).cumsum(axis=1).round(4)
WALK = WALKS[0].tolist()
DAYS = pd.date_range("1968-12-10", periods=40)
HOURS = pd.date_range("2020-03-01", periods=40, freq="97min")
MONTHS = pd.date_range("2019-01-01", periods=40, freq="MS")
SHUFFLED = np.random.default_rng(0).permutation(40)


@pytest.fixture
def read(tmp_path):
    def write_and_read(frame, suffix=".csv", version=None, header=True, **settings):
        path = tmp_path / f"t{suffix}"
        if suffix == ".parquet":
            frame.to_parquet(path, index=False)
        else:
            (frame.to_csv if suffix == ".csv" else frame.to_excel)(path, index=False, header=header)
        described = KINDS["series"].load(version)({"window": 8, **settings}).describe(path)
        found = zip(described.ids, described.objects, strict=True)
        return {id_.removeprefix(str(path)): points.tolist() for id_, points in found}

    return write_and_read


CLOCKS = {
    **{form: {"when": DAYS.strftime(form)} for form in ("%F", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y")},
    **{form: {"when": DAYS.strftime(form)} for form in ("%a, %b %d, %Y", "%d-%b-%y", "%Y/%m/%d")},
    **{form: {"when": HOURS.strftime(form)} for form in ("%FT%TZ", "%m/%d/%Y %I:%M %p", "%H:%M")},
    **{form: {"when": MONTHS.strftime(form)} for form in ("%Y-%m", "%B %Y", "%YM%m")},
    "quarters": {"when": pd.period_range("2001", periods=40, freq="Q").astype(str)},
    "date and time": {"day": HOURS.strftime("%d/%m/%Y"), "hour": HOURS.strftime("%T")},
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_newest_first_is_turned_round(read, clock):
    frame = pd.DataFrame({**CLOCKS[clock], "value": WALK})
    assert read(frame) == {"": WALK}
    with pytest.warns(ReadingWarning, match="newest to oldest; .* oldest first"):
        assert read(frame[::-1]) == {"": WALK}


@pytest.mark.parametrize("suffix", [".parquet", ".xlsx"])
@pytest.mark.parametrize("times", [HOURS, DAYS.date])
def test_typed_dates_are_sorted(read, suffix, times):
    with pytest.warns(ReadingWarning, match="'when' is not in order; .* oldest first"):
        assert read(pd.DataFrame({"when": times, "v": WALK}).iloc[SHUFFLED], suffix) == {"": WALK}


def test_numbers_named_as_time_may_reverse_rows_but_sort_them_only_if_chosen(read):
    frame = pd.DataFrame({"Time (s)": np.arange(40) / 8, "value": WALK})
    with pytest.warns(ReadingWarning) as told:
        assert read(frame[::-1]) == {"": WALK}
    assert "newest to oldest" in str(told[0].message)
    with pytest.warns(ReadingWarning, match="not in order, but the file's order is kept"):
        assert read(frame.iloc[SHUFFLED])["#value"] == WALKS[0, SHUFFLED].tolist()
    assert read(frame.iloc[SHUFFLED], time_column="time (s)") == {"": WALK}
    with pytest.raises(UnreadableFileError, match="no column 'clock'"):
        read(frame, time_column="clock")


def test_dates_saved_as_numbers_give_the_order(read):
    frame = pd.DataFrame({"trade_date": DAYS.strftime("%Y%m%d"), "value": WALK})
    with pytest.warns(ReadingWarning, match="newest to oldest"):
        assert read(frame[::-1], columns=["value"]) == {"": WALK}


def test_years_and_months_are_one_clock(read):
    frame = pd.DataFrame({"year": MONTHS.year, "month": MONTHS.month, "value": WALK})
    with pytest.warns(ReadingWarning, match="newest to oldest"):
        assert read(frame[::-1], columns=["value"]) == {"": WALK}


def test_the_order_can_be_given(read):
    frame = pd.DataFrame({"when": DAYS, "value": WALK})[::-1]
    assert read(frame, order="file") == {"": WALK[::-1]}
    assert read(frame[["value"]], order="reversed") == {"": WALK}
    assert read(frame, time_column="when") == {"": WALK}


def test_a_collection_of_the_first_version_keeps_the_order_of_its_files(read):
    frame = pd.DataFrame({"when": DAYS, "value": WALK})[::-1]
    with pytest.warns(ReadingWarning, match="newest to oldest, but the file's order is kept"):
        assert read(frame, version=1) == {"": WALK[::-1]}
    assert read(frame, version=1, order="time", time_column="when") == {"": WALK}


@pytest.mark.parametrize(
    ("clocks", "cause"),
    [
        ({"date": [f"week {n}" for n in range(40)]}, "cannot be read as time"),
        ({"Month": MONTHS.strftime("%B")}, "cannot be read as time"),
        ({"from": DAYS, "to": DAYS[::-1]}, "in order two ways"),
        ({"when": [f"{n % 10 + 1}/{n // 10 + 1}/2020" for n in SHUFFLED]}, "not in order, but"),
    ],
)
def test_an_unclear_order_is_kept_with_a_warning(read, clocks, cause):
    with pytest.warns(ReadingWarning, match=f"{cause}.*--order"):
        assert read(pd.DataFrame({**clocks, "value": WALK})) == {"": WALK}


def test_a_long_table_has_a_series_for_each_id(read):
    frame = pd.DataFrame({"day": DAYS.repeat(2), "name": ["a", "b"] * 40, "v": WALKS.T.ravel()})
    with pytest.warns(ReadingWarning, match="times repeat in 'day'.*--id-column"):
        read(frame)
    expected = dict(zip("ab", WALKS.tolist(), strict=True))
    assert read(frame, id_column="name") == expected
    assert read(frame[::-1], id_column="name", time_column="day") == expected


def test_a_header_of_dates_orders_the_rows_points(read):
    frame = pd.DataFrame(WALKS, columns=DAYS.strftime("%F")).iloc[:, ::-1]
    with pytest.warns(ReadingWarning, match="header.* newest to oldest"):
        assert read(frame) == {"#0": WALK, "#1": WALKS[1].tolist()}


@pytest.mark.parametrize("header", [False, True])
def test_a_matrix_that_holds_a_window_either_way_names_the_option(read, header):
    frame = pd.DataFrame(WALKS.reshape(10, 8), columns=list("abcdefgh"))
    with pytest.warns(ReadingWarning, match="--orient"):
        read(frame, header=header)
    for orient, expected in [("rows", frame.to_numpy()), ("columns", frame.to_numpy().T)]:
        assert list(read(frame, header=header, orient=orient).values()) == expected.tolist()


def test_each_series_skips_its_own_gaps(read):
    frame = pd.DataFrame({"a": WALK, "b": WALK, "c": WALK})
    frame.loc[3, "a"] = frame.loc[5:, "c"] = np.nan
    with pytest.raises(UnreadableFileError, match="--missing skip"):
        read(frame)
    with pytest.warns(ReadingWarning) as told:
        assert read(frame, missing="skip") == {"#a": WALK[:3] + WALK[4:], "#b": WALK}
    assert "missing values (36)" in str(told[0].message) and "shorter" in str(told[1].message)
