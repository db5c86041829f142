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
share = 0.8  # the share of customers who should wait no longer than that
probability = 0.9  # how sure you want to be of meeting that target
server_cost = None  # of one server for one slot; with delay_cost, finds the cheapest number
delay_cost = None  # of one customer's slot spent waiting or in service
longest = None  # the longest delay that is charged for; None for twenty mean services
mean_service = None  # such as "20min", for data that hold no service times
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
seed = 1  # the same seed gives the same report
save_to = None  # a folder for the fit and the tables

# %%
import bisect
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import qlib
from qlib import discrete, plots, show

plots.use_style()
warnings.simplefilter("ignore", qlib.QlibWarning)  # each is among the notes shown below

reading = {
    "columns": columns,
    "where": where,
    "timezone": timezone,
    "dayfirst": dayfirst,
    "duration_unit": duration_unit,
    "time_format": time_format,
    "outcomes": outcomes,
    "decimal": decimal,
    "sheet": sheet,
    "encoding": encoding,
}
model = {
    "slot": slot,
    "servers": servers,
    "arrivals": arrivals,
    "timing": timing,
    "capacity": capacity,
    "rounding": rounding,
    "hours": hours,
    "windows": windows,
    "mean_service": mean_service,
    "seed": seed,
}
target = {"within": 1 if within is None else within, "share": share, "probability": probability}
costs = {"server_cost": server_cost, "delay_cost": delay_cost, "longest": longest}
if (server_cost is None) != (delay_cost is None):
    raise qlib.QlibError("To find the cheapest choice, give both server_cost and delay_cost.")

# %%
if data is None:
    example = discrete.simulate(1.69, 0.17, 12, "poisson", slots=672, seed=seed)
    for name in ("arrival", "start", "end"):
        example[name] = pd.Timestamp("2024-03-04") + pd.to_timedelta(30 * example[name], "min")
    log = qlib.read_log(example)
    show.text(
        "**This is a simulated example:** two weeks at a department with 12 beds, 3.38 arrivals an "
        "hour and a mean treatment of 2.94 hours. Give `--data` to run it on your own file."
    )
else:
    log = qlib.read_log(data, **reading)

fit = discrete.fit(log, **model)
check = discrete.check(fit)
dated = log["arrival"].dtype.kind == "M"
slot_length, span = fit.info["slot"], fit.info["span"]  # in minutes, if there are dates
knows_service = "service_prob" in fit.posterior
stays_only = log["start"].isna().all() and log["end"].notna().any()


def duration(slots):
    length = float(slots * slot_length)
    if not dated:
        return (
            f"{show.number(length) if length % 1 else int(length)} time unit{'s' * (length != 1)}"
        )
    units = [("day", 1440, 2880), ("hour", 60, 120), ("minute", 1, 1), ("second", 1 / 60, 0)]
    word, size = next((word, size) for word, size, least in units if length >= least)
    figure = f"{length / size:,.3g}" if length < 999 * size else f"{length / size:,.0f}"
    return f"{figure} {word}{'s' * (figure != '1')}"


def in_words(count):
    return f"{count:,} server{'s' * (count != 1)}"


# %%
decision = cheapest = needed_at_peaks = None
if knows_service:
    decision = discrete.servers_for_target(fit, **target)
    most_draws = 4000 if decision.servers < 100 else 1000  # large queues take longer to solve
    limit = target["within"]
    if isinstance(limit, str):
        limit = int(pd.Timedelta(limit) / pd.Timedelta(minutes=slot_length) + 1e-9)
    on_time = f"wait at most {duration(limit)}" if limit else "do not wait"
    if server_cost is not None:
        cheapest = discrete.cheapest_servers(fit, **costs)

customers = int(fit.data["count"].sum())
can_replay = knows_service and check.overdispersed and customers <= 5_000_000


def replayed_share(count):
    repeats = int(np.clip(100_000 // customers, 1, 20))
    runs = (discrete.replay(fit, count, seed=seed + run) for run in range(repeats))
    return np.mean([(run["start"] - run["arrival"] <= limit).mean() for run in runs])


if can_replay:
    choices = range(1, min(capacity or 100_000, customers, 100_000) + 1)
    place = bisect.bisect_left(choices, share, key=replayed_share)
    needed_at_peaks = choices[place] if place < len(choices) else None

# %% [markdown]
# ## The answer

# %% tags=["nbval-ignore-output"]
per_period = (60 if dated else 1) / slot_length
show.text(
    "Customers arrive at **{rate}** per {period}, judging by {customers:,} arrivals in {slots:,} "
    "slots of {slot}.",
    rate=show.interval(fit["arrival_rate"] * per_period),
    period="hour" if dated else "time unit",
    customers=customers,
    slots=fit.data.sizes["period"] * span,
    slot=duration(1),
)
if knows_service:
    show.text(
        "On average a {what} takes **{mean}**, so the work keeps **{busy}** servers busy.",
        what="stay" if stays_only else "service",
        mean=show.interval(1 / fit["service_prob"], duration),
        busy=show.interval(fit["offered_load"]),
    )
    show.text(
        "If arrivals are steady, it takes **{count}** to be at least {probability:.4g}% "
        "sure that {share:.4g}% of customers {on_time}.",
        count=in_words(decision.servers),
        probability=100 * probability,
        share=100 * share,
        on_time=on_time,
    )
else:
    show.text(
        "**These data do not say how long a service takes**, so they cannot give waits or servers. "
        "Add a column of handling times, or run again with, say, `-p mean_service={example}`.",
        example="20min" if dated else 20,
    )
if check.overdispersed:
    show.text(
        "**But these arrivals are not steady: they are overdispersed**, which means that they vary "
        "more than chance alone would make them."
        + (
            " Replaying them as they came, peaks and all, {count} would see {met:.0%} "
            "of customers on time."
            if can_replay
            else ""
        )
        + (
            " To reach {share:.4g}% with the same number at all hours takes about "
            "**{needed:,} servers**."
            if needed_at_peaks
            else ""
        ),
        count=decision and in_words(decision.servers),
        met=can_replay and replayed_share(decision.servers),
        share=100 * share,
        needed=needed_at_peaks,
    )
if stays_only:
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
if knows_service and servers is not None:
    now = discrete.predict(fit, draws=most_draws, horizon=limit + 1)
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
counts = fit.data["count"].to_series()
starts = pd.Index(fit.data["start"].to_numpy())
if dated:
    origin = pd.Timestamp(fit.info["clock"]["origin"])
    origin = origin.tz_convert(log["arrival"].dt.tz) if origin.tz else origin
    starts = (origin + pd.to_timedelta(np.round(starts * 60e3), "ms")).tz_localize(None)
rates = pd.Series(counts.to_numpy() * per_period / span, starts)
daily = dated and slot_length * span <= 360 and np.ptp(fit.data["start"].to_numpy()) >= 2 * 1440

figure, axes = plt.subplots(1, 1 + daily, squeeze=False, width_ratios=[2, 1][: 1 + daily])
# Pooling neighbours keeps a long record readable, and the line breaks where nothing was watched.
pool = len(rates) // 500 + 1
position = (fit.data["start"].to_numpy() - float(fit.data["start"][0])) / (slot_length * span)
groups = np.round(position).astype(int) // pool
pooled = rates.rename_axis("start").reset_index(name="rate").groupby(groups).mean()
breaks = pooled.index[1:][np.diff(pooled.index) > 1] - 1
pooled = pooled.reindex(pooled.index.union(breaks))
label = f"arrivals per {'hour' if dated else 'time unit'}"
axes[0, 0].plot(pooled["start"], pooled["rate"], ".-", linewidth=0.7, markersize=1.5)
axes[0, 0].set(xlabel="time", ylabel=label, title=f"Averaged over every {duration(pool * span)}")
if daily:
    by_hour = rates.groupby(rates.index.hour).mean()
    axes[0, 1].bar(by_hour.index, by_hour, width=0.9, align="edge")
    axes[0, 1].set(xlabel="hour of the day", ylabel=label, xticks=range(0, 25, 6))
    axes[0, 1].set_title(f"Busiest from {by_hour.idxmax():02d}:00")
for ax in axes.flat:
    ax.axhline(rates.mean(), color=plots.COLOURS[1], label="the steady rate that the model assumes")
    ax.set_ylim(bottom=0)
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower left")
plt.show()

# %% [markdown]
# ## The rates

# %%
truth = {"arrival_rate": 1.69, "service_prob": 0.17, "offered_load": 1.69 / 0.17}
shown = [name for name in truth if name in fit.posterior and fit[name].std() > 1e-12]
fit.plot(shown, truth=truth if data is None and slot_length == 30 else None)
plt.show()
show.text(
    "A slot is {slot}."
    + (
        " The service probability is the chance that a service under way ends in the next slot, "
        "and the offered load is the number of servers that the work would keep busy."
        if knows_service
        else ""
    ),
    slot=duration(1),
)

if data is None and slot_length == 30 and (timing, rounding) == ("late", "difference"):
    assert all(abs(fit[name].mean() - truth[name]) < 4.5 * fit[name].std() for name in shown)

# %% [markdown]
# ## Servers and waits

# %% tags=["nbval-ignore-output"]
if knows_service:
    show.text(
        "Customers are on time if they {on_time}. All figures here assume steady arrivals"
        + (", except the replay, which uses the arrivals as they came." if can_replay else "."),
        on_time=on_time,
    )
    decision.plot()
    plt.show()
    listed = {*range(decision.servers - 2, decision.servers + 3), servers, needed_at_peaks}
    listed = [count for count in listed if count and 0 < count <= (capacity or np.inf)]
    tried = discrete.servers_for_target(fit, **target, servers=listed).table
    options = 100 * tried[["share", "probability", "p_stable"]]
    options.columns = ["on time (%)", "chance of meeting target (%)", "chance of keeping up (%)"]
    if can_replay:
        options["on time in replay (%)"] = [100 * replayed_share(count) for count in options.index]
    show.table(options.round().astype(int).reset_index(), index=False)
    show.notes(decision.notes)
else:
    show.text("Nothing can be said here without service times.")

# %% tags=["nbval-ignore-output"]
if knows_service:
    prediction = discrete.predict(fit, servers or decision.servers, draws=most_draws)
    if not prediction.p_stable:
        show.text(
            "{count} cannot keep up: all {draws:,} draws of the rates are unstable. "
            "The picture is for the number recommended.",
            count=in_words(prediction.servers),
            draws=prediction.unstable,
        )
        prediction = discrete.predict(fit, decision.servers, draws=most_draws)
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
# it and compare. On the right, a dot well beyond its bar is something that the model misses.

# %% tags=["nbval-ignore-output"]
if check.table.empty:
    show.text("There are too few arrivals or slots to test the model.")
else:
    check.plot()
    plt.show()
    if not check.notes:
        show.text("**The check finds no serious fault** in how much the data vary.")
    show.notes(check.notes)

# %% [markdown]
# ## Cautions, and rows set aside

# %% tags=["nbval-ignore-output"]
show.notes(note for note in fit.notes if note not in check.notes)
show.set_aside(log)

# %% [markdown]
# ## How this report was made

# %% tags=["nbval-ignore-output"]
settings = {**model, "slot": duration(1), **target, **costs, **reading}
show.provenance({name: value for name, value in settings.items() if value is not None}, [data])
tables = {"servers": decision, "costs": cheapest}
show.save(
    save_to,
    fit=fit,
    set_aside=qlib.set_aside(log),
    **{name: found.table.reset_index() for name, found in tables.items() if found},
)
