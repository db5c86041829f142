"""Public data sets, from the folder `QLIB_DATA` or downloaded once (see docs/data.md).

They are other people's work and are not part of qlib. Give `credit(name)` wherever you show a
result from one.
"""

import os
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from qlib import logs
from qlib._core.errors import QlibError, one_of

__all__ = ["credit", "load", "names", "path"]

_ORIGIN = "https://raw.githubusercontent.com"
_PATIENCE_SECONDS = 30


class _DataSet(NamedTuple):
    """A data set's `file` under QLIB_DATA, and how to fetch and read it.

    Attributes:
        address: Repository, commit and path on GitHub; None where there is no such file.
        columns: The columns to read, where the original has others that would only distract.
    """

    file: str
    source: str
    terms: str
    address: str | None = None
    sha256: str | None = None
    columns: tuple[str, ...] | None = None
    timezone: str | None = None


_NO_LICENCE = "No licence is stated."
_SETS = {
    "bank": _DataSet(
        "january.txt",
        '"Anonymous Bank", January 1999, prepared by Ilan Guedj and Avishai Mandelbaum, Technion.',
        "Free to use; the authors ask to be acknowledged and told of its use.",
        "keguoh/hospital/8385a0709d5d53733946bd1a41ee5ee94879eea7/CallCenter/january.txt",
        "0274cfb02703a5ffadc7d381064cb177ac0b4be2fe6ce439283e80d95de9103f",
    ),
    "ticket-booths": _DataSet(
        "wellington.csv",
        "Ticket booths in Wellington, 2022, observed by Chad Kakau and Gale Bueno.",
        _NO_LICENCE,
        "ctkakau/train-station-queueing/0c98bd1ef6d48ecff3fd503e8810895eae91dd5c/"
        "Data/csv/ProjectData-G1.csv",
        "587904d60db4c40ce6e5dfd7eb558c7be7c60796f7c1fd965f5c4117f0f81e55",
    ),
    "emergency-hourly": _DataSet(
        "arrivals.csv",
        "Hourly arrivals at a UK emergency department, from Rostami-Tabar, Browell and Svetunkov, "
        '"Probabilistic forecasting of hourly Emergency Department arrivals".',
        _NO_LICENCE,
        "bahmanrostamitabar/hourly-emergency-care/a580166b55af185d280361b12624e19ab468e7f4/"
        "data/h2_hourly_gb.csv",
        "8790727632e7d830d2880b99bf67d097abd7a6e197c8ea717c08c7ed4ea0bdd9",
        timezone="Europe/London",
    ),
    "clinic": _DataSet(
        "consultations.csv",
        "One doctor's consultations, from Feng, Jia, Zhou, Chen and Huang, Data 8(3):47, 2023.",
        "CC BY-NC-SA 4.0.",
        "fenghaolin/HanguData/53af5b690d8f4fbb2dcd2c1aabe3afea20acf0db/Data.csv",
        "bf4e377c0fd9b4adf65a53b2b2a53d60391808dfdc6d752877c28b6b05956bc8",
        columns=("Session", "StartTime", "ServTime"),
    ),
    "factory": _DataSet(
        "steps.csv",
        'The public "Production" log of a machine shop, 2012, as kept in the tests of Simod '
        "(AutomatedProcessImprovement/Simod).",
        "See that repository for its terms.",
        "AutomatedProcessImprovement/Simod/8f0441a1383a91a4aff04cce2b56ff102f4be870/"
        "tests/assets/Production.csv",
        "cc7a8afc934131f553196ecb47527f1b3d15fcbb10a78c0e851a6fdce5fcefe4",
    ),
    "us-bank": _DataSet(
        "calls.csv",
        "Calls to a large US bank, 2003, from Weinberg, Brown and Stroud (JASA, 2007), as "
        "bank_calls in the R package fpp3.",
        "GPL-3.",
    ),
    "emergency": _DataSet(
        "april.csv",
        "The emergency department of Rambam hospital, April 2004, through the Technion's SEE Lab "
        '(Armony and others, "Patient Flow in Hospitals").',
        "Described there as public.",
    ),
}


def names() -> list[str]:
    """The names that `load` takes."""
    return list(_SETS)


def credit(name: str) -> str:
    """Whose data these are, and the terms of their use."""
    found = _SETS[one_of("data set", name, _SETS)]
    return f"{found.source} {found.terms}"


def load(name: str, **options: Any) -> pd.DataFrame:
    """A data set as a tidy log, or as steps for "factory", with `attrs["credit"]`.

    Args:
        options: Passed to the reader, such as `where=`.
    """
    file, found = path(name), _SETS[name]
    source = pd.read_csv(file, usecols=found.columns, dtype=str) if found.columns else file
    if found.timezone:
        options.setdefault("timezone", found.timezone)
    log = (logs.read_steps if name == "factory" else logs.read_log)(source, **options)
    log.attrs["credit"] = credit(name)
    return log


def path(name: str) -> Path:
    """A data set's file: your copy under `QLIB_DATA`, or else one downloaded and kept.

    A download must match its checksum. Your own copy is taken as it is, since it may be an extract.
    """
    found = _SETS[one_of("data set", name, _SETS)]
    folder = os.environ.get("QLIB_DATA")
    if folder and (own := Path(folder, name, found.file).expanduser()).is_file():
        return own
    place = f"{name}/{found.file} in the folder that the environment variable QLIB_DATA names"
    if found.address is None:
        raise QlibError(
            f"qlib cannot download {name!r}. Its source is: {found.source} Save it as {place}; "
            "docs/data.md gives the columns."
        )
    import pooch  # slow to import

    url = f"{os.environ.get('QLIB_DATA_MIRROR', _ORIGIN).rstrip('/')}/{found.address}"
    pooch.get_logger().setLevel("WARNING")
    try:
        kept = pooch.retrieve(
            url,
            f"sha256:{found.sha256}",
            fname=found.file,
            path=pooch.os_cache("qlib") / "data" / name,
            downloader=pooch.HTTPDownloader(timeout=_PATIENCE_SECONDS),
        )
    except OSError as error:  # which includes every error of the network
        raise QlibError(
            f"The data set {name!r} could not be downloaded and kept ({type(error).__name__}). "
            f"Fetch {url} and save it as {place}."
        ) from error
    except ValueError as error:
        raise QlibError(
            f"What came from {url} does not match the checksum of {name!r}, so it was not kept. "
            f"Try again, or fetch the file yourself and save it as {place}."
        ) from error
    return Path(kept)
