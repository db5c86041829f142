from pathlib import Path

from scipy import stats

from qlib import station

CASES = Path(__file__).parent
SERVICE = stats.gamma(3, scale=1 / 3)


def stays(servers, customers, rate=None, seed=1, **options):
    """Arrivals and ends alone, with a mean service of 1, and by default a load of 0.85."""
    log = station.simulate(
        rate or 0.85 * servers, SERVICE, servers, customers, seed=seed, **options
    )
    return log[["arrival", "end"]]


def quick(log, *given, **options):
    return station.fit(log, *given, **{"draws": 200, "chains": 2, "seed": 1, **options})


def near(fit, **truth):
    return all(abs(fit[name].mean() - value) < 4 * fit[name].std() for name, value in truth.items())


def codes(fit, severity="misfit"):
    return {note.code for note in fit.notes if note.severity == severity}
