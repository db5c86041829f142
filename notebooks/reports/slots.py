# %% [markdown]
# # Arrivals, service and servers, slot by slot
#
# How much work does this queue receive, and how many servers (staff, beds or lines) does it need?
# This report cuts time into equal slots, learns how often customers come and how long they take,
# and works out the waits that follow. Figures in brackets are 90% intervals: given the data and the
# model, there is a 90% chance that the true value lies between them.

# %% tags=["parameters"]
data = None  # a log of customers, or counts per interval; None for a simulated example
slot = None  # such as "30min"; None for a round length that is short beside a service
servers = None  # how many there are now, if you want them assessed
within = None  # the longest acceptable wait, such as "30min" or a number of slots; None for 1 slot
service_level = 0.8  # the share of customers who should wait no longer than that
probability = 0.9  # how sure you want to be of meeting that target
server_cost = None  # of one server for one slot; with delay_cost, finds the cheapest number
delay_cost = None  # of one customer's slot spent waiting or in service
longest = None  # the longest delay that is charged for; None for twenty mean services
handling_time = None  # such as "20min", for data that hold no service times
arrivals = "poisson"  # or "bernoulli", for at most one arrival in a slot
timing = "late"  # or "early", if a customer can be served in the slot of arrival
capacity = None  # room for this many in all, those in service included; None for no limit
rounding = "difference"  # or "up": how a service time becomes whole slots
hours = None  # such as "08:00-20:00", to study those hours alone
windows = None  # periods of observation as (opens, closes) pairs, in place of hours
columns = None  # such as "arrival:Time In,end:Out", if the headings are unusual
where = None  # such as "Team:Sales", to report on one queue of several
timezone = None  # such as "Europe/London"
dayfirst = None  # whether 03/04 is the third of April, if the file leaves it open
duration_unit = None  # such as "s", for durations that state none
time_format = None  # a strptime pattern, or "number", "unix", "unix_ms" or "serial"
outcomes = None  # the file's own words for served, abandoned and unfinished
decimal = None  # "point" or "comma"
sheet = None  # a workbook's sheet
encoding = None  # such as "cp1250"
layout = None  # the system that wrote the file, such as "3cx", or a layout's TOML file
seed = 1  # the same seed gives the same report
save_to = None  # a folder for the fit and the tables
share = None  # another name for service_level
mean_service = None  # another name for handling_time

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np

import qlib
from qlib import plots, show
from qlib.analyses import slots

plots.use_style()
warnings.simplefilter("ignore", qlib.QlibWarning)  # each is among the notes shown below

service_level = service_level if share is None else share
handling_time = handling_time if mean_service is None else mean_service
reading = qlib.analyses.reader_options(globals())
model = {"slot": slot, "servers": servers, "arrivals": arrivals, "timing": timing}
model |= {"capacity": capacity, "rounding": rounding, "hours": hours, "windows": windows}
model |= {"handling_time": handling_time, "seed": seed}
target = {"within": within, "service_level": service_level, "probability": probability}
costs = {"server_cost": server_cost, "delay_cost": delay_cost, "longest": longest}

# %%
log = slots.example(1) if data is None else qlib.read_log(data, **reading)
if data is None:
    show.text(
        "**This is a simulated example:** two weeks at a department with 12 beds, 3.38 arrivals an "
        "hour and a mean treatment of 2.94 hours. Give `--data` to run it on your own file."
    )
analysis = slots.analyse(log, **model, **target, **costs)
fit, checks, staffing = analysis.fit, analysis.checks, analysis.staffing
decision, cheapest = (staffing.decision, staffing.cheapest) if staffing else (None, None)
duration = analysis.duration


def in_words(count):
    return f"{count:,} server{'s' * (count != 1)}"


# %% tags=["nbval-ignore-output"]
show.reading(log)
show.misfits(analysis.notes)

# %% [markdown]
# ## The answer

# %% tags=["nbval-ignore-output"]
show.text(
    "Customers arrive at **{rate}** per {period}, judging by {history.customers:,} arrivals in "
    "{history.slots:,} slots of {slot}.",
    rate=show.interval(fit["arrival_rate"] * analysis.slots_per_period),
    period=analysis.period,
    history=analysis.history,
    slot=duration(1),
)
if staffing:
    on_time = f"wait at most {duration(staffing.within)}" if staffing.within else "do not wait"
    show.text(
        "On average a {what} takes **{mean}**, so the work keeps **{busy}** servers busy.",
        what="stay" if analysis.stays_only else "service",
        mean=show.interval(1 / fit["service_prob"], duration),
        busy=show.interval(fit["offered_load"]),
    )
    show.text(
        "If arrivals are steady, it takes **{count}** to be at least {probability:.4g}% "
        "sure that {share:.4g}% of customers {on_time}.",
        count=in_words(decision.servers),
        probability=100 * probability,
        share=100 * service_level,
        on_time=on_time,
    )
else:
    show.text(
        "**These data do not say how long a service takes**, so they cannot give waits or servers. "
        "Add a column of handling times, or run again with, say, `-p handling_time={example}`.",
        example="20min" if analysis.period == "hour" else 20,
    )
if checks.overdispersed:
    replay = ""
    if staffing and staffing.replayed:
        met = staffing.options.loc[decision.servers, "replayed_share"]
        replay = f" Replaying them as they came, peaks and all, {in_words(decision.servers)} "
        replay += f"would see {met:.0%} of customers on time."
    if staffing and staffing.needed_at_peaks:
        replay += f" To reach {100 * service_level:.4g}% with the same number at all hours takes "
        replay += f"about **{in_words(staffing.needed_at_peaks)}**."
    show.text(
        "**But these arrivals are not steady: they are overdispersed**, which means that they vary "
        "more than chance alone would make them." + replay
    )
if analysis.stays_only:
    show.text(
        "**Stays include waiting.** This log has no service start, so each whole stay counts as "
        "service. Read “servers” as places for everyone present, whether waiting or being served. "
        "The staff needed may be far fewer."
    )
if cheapest:
    show.text(
        "At the costs given, and with steady arrivals, the cheapest choice is **{count}**, "
        "at an expected {penalty} per slot.",
        count=in_words(cheapest.servers),
        penalty=show.number(cheapest.table.loc[cheapest.servers, "penalty"]),
    )

# %% tags=["nbval-ignore-output"]
now = staffing and staffing.current
if now:
    show.text(
        "With your **{count}**, the work is {load} of what can be done"
        + ("." if capacity else ", and the chance of keeping up is **{stable}**.")
        + (
            " If the queue is stable and arrivals are steady, {met:.0%} of those served {on_time}."
            if now.p_stable
            else " The queue would grow without end."
        )
        + (" {blocked:.1%} of arrivals are turned away." if capacity else ""),
        count=in_words(now.servers),
        load=show.interval(fit["load"], "{:.0%}".format),
        stable="over 99.9%" if now.p_stable > 0.999 else f"{now.p_stable:.1%}",
        blocked=now.p_blocked,
        met=now.wait.sum(),
        on_time=on_time,
    )

# %% [markdown]
# ## The arrivals

# %%
analysis.plot_arrivals()
plt.show()

# %% [markdown]
# ## The rates

# %%
truth = slots.example_truth(fit) if data is None else {}
shown = [name for name in fit.posterior if name != "load" and fit[name].std() > 1e-12]
fit.plot(shown, truth=truth)
plt.show()
meaning = (
    " The service probability is the chance that a service under way ends in the next slot, "
    "and the offered load is the number of servers that the work would keep busy."
)
show.text("A slot is {slot}." + (meaning if staffing else ""), slot=duration(1))

if truth and (timing, rounding) == ("late", "difference"):
    near = [abs(fit[name].mean() - truth[name]) < 4.5 * fit[name].std() for name in shown]
    show.verify(near, "With these settings, the fit misses the example's true rates.")

# %% [markdown]
# ## Servers and waits

# %% tags=["nbval-ignore-output"]
if staffing:
    show.text(
        "Customers are on time if they {on_time}. All figures here assume steady arrivals"
        + (
            ", except the replay, which uses the arrivals as they came."
            if staffing.replayed
            else "."
        ),
        on_time=on_time,
    )
    decision.plot()
    plt.show()
    headings = {
        "share": "on time (%)",
        "probability": "chance of meeting target (%)",
        "p_stable": "chance of keeping up (%)",
        "replayed_share": "on time in replay (%)",
    }
    options = (100 * staffing.options).round().astype(int).rename(columns=headings)
    show.table(options.reset_index(), index=False)
    show.notes(decision.notes)
else:
    show.text("Nothing can be said here without service times.")

# %% tags=["nbval-ignore-output"]
if staffing:
    prediction = staffing.prediction
    if now and not now.p_stable:
        show.text(
            "{count} cannot keep up: all {draws:,} draws of the rates are unstable. "
            "The picture is for the number recommended.",
            count=in_words(now.servers),
            draws=now.unstable,
        )
    prediction.plot()
    plt.show()
    show.text(
        "A draw is one plausible pair of rates, and it is unstable if the servers cannot keep up "
        "with it. The picture is of the stable ones."
        + (
            " No average wait is quoted, because even a remote chance of a queue on the brink of "
            "instability makes that average infinite."
            if np.isinf(prediction.mean_wait)
            else " The average wait is {mean}."
        ),
        mean=duration(prediction.mean_wait),
    )
if cheapest:
    cheapest.plot()
    plt.show()
    show.notes(cheapest.notes)

# %% [markdown]
# ## Does the model fit?
#
# The model assumes one steady arrival rate, services whose chance of ending is the same in every
# slot, and customers who wait their turn and never give up. To test it, we simulate new data from
# it and compare. On the right, a dot well beyond its bar is something that the model misses. The
# table has every check, including those of the occupancy and the waits if the log shows them.

# %% tags=["nbval-ignore-output"]
if checks.table.empty:
    show.text("There are too few arrivals or slots to test the model.")
else:
    checks.plot()
    plt.show()
show.table(checks.summary()[["verdict", "finding"]])

# %% [markdown]
# ## Cautions, and rows set aside

# %% tags=["nbval-ignore-output"]
show.notes(note for note in fit.notes if note not in checks.notes)
show.set_aside(log)

# %% [markdown]
# ## How this report was made

# %% tags=["nbval-ignore-output"]
settings = {**model, "slot": duration(1), **target, "within": 1 if within is None else within}
settings |= costs | reading
show.provenance({name: value for name, value in settings.items() if value is not None}, [data])
tables = {"servers": decision, "costs": cheapest}
show.save(
    save_to,
    fit=fit,
    set_aside=qlib.set_aside(log),
    **{name: found.table.reset_index() for name, found in tables.items() if found},
)
show.key_figures(analysis.key_figures())
