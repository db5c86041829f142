"""A prior's law means the same however it is written."""

import pytest
from scipy import stats

import qlib
from qlib.priors import Beta, Gamma, Uniform, as_family


@pytest.mark.parametrize(
    ("law", "mean"), [(Gamma(3, 2), 1.5), (Beta(1, 3), 0.25), (Uniform(2, 5), 3.5)]
)
def test_a_law_its_scipy_twin_and_a_bare_pair_agree(law, mean):
    assert law.frozen().mean() == pytest.approx(mean)
    for spelling in (law, law.frozen(), list(law)):
        found = as_family("x", spelling, type(law))
        assert type(found) is type(law) and found == pytest.approx(law)


@pytest.mark.parametrize("wrong", [Beta(1, 2), stats.lognorm(1), stats.gamma(2, loc=1), 3, "ab"])
def test_another_family_is_refused_and_not_reread(wrong):
    with pytest.raises(qlib.QlibError, match=r"must be qlib.priors.Gamma\(shape, rate\)"):
        as_family("arrival_rate", wrong, Gamma)


@pytest.mark.parametrize("law", [Gamma(0, 1), Beta(1, -1), Uniform(2, 2)])
def test_impossible_numbers_are_refused(law):
    with pytest.raises(qlib.QlibError, match="prior of x"):
        as_family("x", law, type(law))
