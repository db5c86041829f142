import io

import pytest

import qlib

LOG = """arrival,start,end,Team,Floor
1.5,2,3,Sales,1
2.5,3,4,Support,1
3.5,1,5,Sales,2
4.5,5,6,Sales,2
5.5,1,7,Support,2
6.5,7,8,,2
"""


@pytest.mark.parametrize(
    ("where", "arrivals", "aside"),
    [
        ("Team:Sales", [1.5, 4.5], [4]),
        ({"Team": ["Support", ""]}, [2.5, 6.5], [6]),
        ({"Floor": 1}, [1.5, 2.5], []),
    ],
)
def test_one_queue_keeps_its_own_rows_and_its_own_faults(where, arrivals, aside):
    log = qlib.read_log(io.StringIO(LOG), where=where)
    assert list(log["arrival"]) == arrivals
    assert list(qlib.set_aside(log)["row"]) == aside
    assert "Only the 2 of 4 rows" in log.attrs["notes"][-1]


@pytest.mark.parametrize(("where", "cure"), [("team:Sales", "'Team'"), ("Team:sales", "'Sales'")])
def test_a_misspelt_column_or_value_is_named(where, cure):
    with pytest.raises(qlib.QlibError, match=cure):
        qlib.read_log(io.StringIO(LOG), where=where)
