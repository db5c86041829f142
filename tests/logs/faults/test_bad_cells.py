"""One bad cell costs one row, which is named; the rows of an unusual but true log all stay."""

import functools
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qlib
from qlib._core.notes import misfits
from tests.logs.helper import as_columns, as_text, read, same, simulated_calls

# Five simulated mornings of calls.
LINES = (Path(__file__).parent / "cases" / "clean.csv").read_text().splitlines()
read_once = functools.cache(read)


def costs_one_row(lines, row, spoilt):
    """Check that spoiling a row, numbered from 1, gives the log of the file that lacks it."""
    log = read("\n".join([*lines[: row - 1], spoilt, *lines[row:]]))
    assert qlib.set_aside(log)["row"].tolist() == [row]
    same(log, read_once("\n".join(lines[: row - 1] + lines[row:])))
    assert not misfits(log.attrs["notes"])
    return qlib.set_aside(log)["reason"][0]


def with_year(line, year, columns):
    cells = line.split(",")
    return ",".join(year + c[4:] if i in columns else c for i, c in enumerate(cells))


@pytest.mark.parametrize("year", ["2042", "1901", "2014", "2023", "2025", "0224", "2924", "20244"])
@pytest.mark.parametrize("columns", [(0, 1, 2), (0,), (1,), (2,), (1, 2)], ids=str)
def test_a_mistyped_year_in_any_column(year, columns):
    costs_one_row(LINES, 102, with_year(LINES[101], year, columns))


@pytest.mark.parametrize("row", [2, len(LINES)])
@pytest.mark.parametrize("year", ["2042", "2023"])
def test_a_mistyped_year_in_the_first_or_last_row(row, year):
    costs_one_row(LINES, row, with_year(LINES[row - 1], year, (0, 1, 2)))


def test_mistyped_years_in_a_shuffled_file():
    rng = np.random.default_rng(1)
    rows = list(rng.permutation(LINES[1:]))
    wrong = {10: "2042", 99: "2042", 200: "2023", 300: "2025", 400: "1924"}
    for position, year in wrong.items():
        rows[position] = with_year(rows[position], year, (0, 1, 2))
    aside = qlib.set_aside(read("\n".join([LINES[0], *rows])))
    assert aside["row"].tolist() == [position + 2 for position in wrong]


def test_a_wrong_year_in_an_event_log_costs_one_step():
    begin = pd.Timestamp("2024-03-04 09:00")
    rows = [
        f"{case},{activity},{begin + pd.Timedelta(hours=case + step)}"
        for case in range(12)
        for step, activity in enumerate(["cut", "drill", "pack"])
    ]
    lines = ["case,activity,timestamp", *rows]
    costs_one_row(lines, 9, lines[8].replace("2024", "2042"))


def test_a_mistyped_month():
    costs_one_row(LINES, 102, LINES[101].replace("2024-03", "2024-08"))
    last = read("\n".join([*LINES[:-1], LINES[-1].replace("2024-03", "2024-08")]))
    assert len(last) == len(LINES) - 1  # It could be true, since it is in order.
    assert "far_rows" in [note.code for note in last.attrs["notes"]]


def test_a_wrong_year_inside_a_long_log():
    days = pd.date_range("2021-01-01", "2024-06-30", freq="31h")
    lines = ["arrival,end", *(f"{day},{day + pd.Timedelta('1h')}" for day in days)]
    assert "year" in costs_one_row(lines, 50, with_year(lines[49], "2023", (0, 1)))


def test_a_wrong_year_or_count_in_a_table_of_counts():
    times = pd.date_range("2024-03-04 09:00", periods=48, freq="30min")
    lines = ["time,calls", *(f"{time},{20 + row % 7}" for row, time in enumerate(times))]
    costs_one_row(lines, 9, with_year(lines[8], "2042", (0,)))
    costs_one_row(lines, 9, f"{times[7]},447700900123")


FORMS = [
    ("stamps", "day first", "seconds"),
    ("stamps", "unix", "seconds"),
    ("stamps", "serial", "seconds"),
    ("durations", "iso", "seconds"),
    ("durations", "twelve hours", "bare"),
    ("durations", "iso", "clock"),
    ("end and durations", "dots", "minutes"),
    ("date and clocks", "iso", "seconds"),
]


def lines_of(shape, stamp, duration):
    """Calls as text, with the position of a served one among the lines."""
    calls = simulated_calls(3)
    columns = as_columns(calls, shape, stamp, duration, ("Status", "Answered", "Abandoned"))
    del columns["Team"]
    text = as_text([list(columns), *zip(*columns.values(), strict=True)]).getvalue().decode()
    return text.splitlines(), 1 + calls.index[calls["outcome"] == "served"][20]


@pytest.mark.parametrize("form", FORMS, ids="-".join)
@pytest.mark.parametrize("bad", ["#DIV/0!", "447700900123", "-99999999", "see notes"])
def test_any_bad_cell_in_any_column(form, bad):
    lines, position = lines_of(*form)
    cells = lines[position].split(",")
    for column in range(len(cells)):
        costs_one_row(lines, position + 1, ",".join([*cells[:column], bad, *cells[column + 1 :]]))


@pytest.mark.parametrize("seconds", [-4, 999_999, 31_536_000])
@pytest.mark.parametrize("duration", ["seconds", "bare"])
def test_a_negative_or_absurd_duration(seconds, duration):
    lines, position = lines_of("durations", "iso", duration)
    arrival, wait, _, status = lines[position].split(",")
    costs_one_row(lines, position + 1, f"{arrival},{wait},{seconds},{status}")


@pytest.mark.parametrize("quoted", [False, True])
@pytest.mark.parametrize("row", [30, 61], ids=["middle", "last"])
def test_a_line_cut_anywhere(row, quoted):
    lines = LINES[:61]
    if quoted:
        lines = ['"' + line.replace(",", '","') + '"' for line in lines]
    whole = lines[row - 1]
    for length in (4, 15, 19, 20, 21, 33, 39, 40, 44, 52, 59, len(whole) - 3):
        costs_one_row(lines, row, whole[:length])


def test_a_file_that_leaves_out_its_empty_last_cells_loses_nothing():
    rows = [f"{row},{row + 1}" + (f",{row + 3}" if row < 90 else "") for row in range(100)]
    log = read("\n".join(["arrival,start,end", *rows]))
    assert log["outcome"].value_counts().to_dict() == {"served": 90, "unfinished": 10}


def test_an_error_in_a_column_that_is_not_read_costs_nothing():
    lines = [f"{LINES[0]},score", *(f"{line},3" for line in LINES[1:40]), f"{LINES[40]},#REF!"]
    assert len(read("\n".join(lines))) == 40


def test_not_available_is_an_error_if_rare_and_a_blank_if_common():
    lines = [line.rpartition(",")[0] for line in LINES if not line.endswith("abandoned")][:60]

    def unanswered(line):
        return "{},#N/A,{}".format(*line.split(",")[::2])

    costs_one_row(lines, 9, unanswered(lines[8]))
    log = read("\n".join([*lines[:50], *map(unanswered, lines[50:])]))
    assert (log["outcome"] == "abandoned").sum() == 10


def test_a_wrong_year_among_a_few_serial_numbers():
    lines, position = lines_of("stamps", "serial", "seconds")
    costs_one_row(lines, position + 1, lines[position].replace("4536", "43"))


def test_two_unknown_outcomes_are_a_question():
    with pytest.raises(qlib.QlibError, match="Unknown outcome 'xq'"):
        read("\n".join(LINES).replace("served", "xq", 2))


def test_a_stray_byte_spoils_only_its_own_cell():
    data = "".join(["arrival,end,team\n", *(f"{row},99,Café\n" for row in range(40))]).encode()
    log = qlib.read_log(io.BytesIO(data + b"41,99,Caf\xe9\n"))
    assert log["team"].value_counts().to_dict() == {"Café": 40, "Caf\ufffd": 1}


def test_one_date_with_day_and_month_swapped():
    lines, position = lines_of("stamps", "day first", "seconds")
    swapped = lines[position].replace("13/03", "03/13").replace("14/03", "03/14")
    costs_one_row(lines, position + 1, swapped)


@pytest.mark.parametrize(("lost", "misfit"), [(2, False), (20, False), (60, True)])
def test_losing_many_rows_is_a_misfit(lost, misfit):
    lines = list(LINES)
    for position in range(5, 5 + 9 * lost, 9):
        lines[position] = "?" + lines[position]
    log = read("\n".join(lines))
    assert len(qlib.set_aside(log)) == lost
    assert [note.code for note in misfits(log.attrs["notes"])] == ["rows_lost"] * misfit


def true_logs(rng):
    """Arrivals and stays, in days, of logs that are odd and have nothing wrong with them."""
    size = int(rng.choice([12, 40, 300]))
    month = rng.uniform(0, 30, size)
    calls = rng.exponential(0.003, size)
    yield "sparse", rng.uniform(0, 4000, size), calls
    yield "the same month in two years", month + 365 * (np.arange(size) % 2), calls
    yield "a short pilot, a year before", np.r_[rng.uniform(-400, -399.9, 5), month], None
    yield "a trickle after the end", np.r_[month, 30 + np.cumsum(rng.uniform(20, 200, 6))], None
    yield "wards", month, rng.lognormal(1.5, 1, size)
    yield "computing jobs", month, np.minimum(rng.lognormal(-6, 3, size), 14)
    yield "requests, one timed out", month / 30, np.r_[np.full(size - 1, 2e-7), 60 / 86400]
    yield "one admitted long before", np.r_[-200, month], np.r_[210, rng.lognormal(2, 1, size)]


@pytest.mark.parametrize("seed", range(3))
def test_true_logs_keep_every_row(seed):
    rng = np.random.default_rng(seed)
    for name, arrival, stay in true_logs(rng):
        stay = np.full(len(arrival), 0.01) if stay is None else stay
        begin = pd.Timestamp("2020-01-01") + pd.to_timedelta(arrival, "D")
        frame = pd.DataFrame({"arrival": begin, "end": begin + pd.to_timedelta(stay, "D")})
        for by in ("arrival", "end", None):
            rows = frame.sort_values(by) if by else frame
            assert len(qlib.read_log(rows)) == len(frame), (name, by)


def test_dates_sorted_as_text_keep_every_row():
    days = pd.date_range("2022-01-01", "2023-12-31").strftime("%d/%m/%Y 09:00")
    assert len(qlib.read_log(io.StringIO("\n".join(["arrival", *sorted(days)])))) == len(days)
