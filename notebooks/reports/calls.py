# %% [markdown]
# # Calls: the agents you need, and how far to trust the answer
#
# This report learns from a log how many calls come and when, how long they take and how long
# callers will wait. It then plans the days ahead. A range in brackets is a 90% interval: given the
# log and the model, there is a 90% chance that the true value lies within it.

# %% tags=["parameters"]
data = None  # a log of calls, or counts per interval; None for a simulated example
days = 7  # how many days after the log to plan, or a list of dates
hours = None  # opening hours such as "07:00-24:00"; None for the hours that hold the calls
interval = None  # such as "15min"; None for 30 minutes, or a file's own if that is longer
service_level = 0.8  # the share of calls to answer within the time below; None for no such target
within = "20s"  # for a log of plain numbers, a number in the log's unit
abandonment = None  # the largest share of callers who may hang up, such as 0.05
mean_wait = None  # the longest mean wait, such as "30s"
probability = 0.9  # the chance that an interval meets the target
shrinkage = 0.0  # the share of paid time in which an agent takes no calls, such as 0.3
max_occupancy = None  # a cap on the work per agent, such as 0.85
agent_cost = None  # of a paid hour; with a cost below, plans for the least cost, not a target
abandonment_cost = 0.0  # of a lost call
waiting_cost = 0.0  # of an hour of a caller's waiting
handling_time = None  # a mean such as "3min", in place of the log's
patience = None  # a mean such as "5min", in place of the log's
servers = None  # how many agents there were; needed only if the log has no answer times
windows = None  # periods of observation as (opens, closes) pairs, for the call-by-call model
states = None  # the numbers of hidden states to compare; None for 1 to 4 (1 to 3 in the example)
draws = None  # per chain; None runs until the chains have converged
unit = "min"  # rates are per this unit, if the log has dates
where = None  # such as "Team:Sales", to report on one queue of several
columns = None  # such as "arrival:Time In,end:Out", if the headings are unusual
timezone = None  # such as "Europe/London"
dayfirst = None  # whether 03/04 is the third of April, if the file leaves it open
duration_unit = None  # such as "s", for durations that state none
time_format = None  # a strptime pattern, or "number", "unix", "unix_ms" or "serial"
outcomes = None  # the file's own words for served, abandoned and unfinished
decimal = None  # "point" or "comma"
sheet = None  # a workbook's sheet
encoding = None  # such as "cp1250"
seed = 1  # the same seed gives the same report
save_to = None  # a folder for the plan and the fits

# %%
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import qlib
from qlib import modulated, planning, plots, show

plots.use_style()
warnings.simplefilter("ignore", qlib.QlibWarning)  # each is among the notes shown below

reading = {
    "where": where,
    "columns": columns,
    "timezone": timezone,
    "dayfirst": dayfirst,
    "duration_unit": duration_unit,
    "time_format": time_format,
    "outcomes": outcomes,
    "decimal": decimal,
    "sheet": sheet,
    "encoding": encoding,
}
grid = {"hours": hours, "interval": interval}
given = {"handling_time": handling_time, "patience": patience}
sampling = {"unit": unit, "draws": draws, "seed": seed}
limits = {"abandonment": abandonment, "mean_wait": mean_wait}
staffing = {"probability": probability, "shrinkage": shrinkage, "max_occupancy": max_occupancy}

if agent_cost is None:
    aim = target = planning.Target(service_level, within, **limits)
else:
    aim = planning.Costs(
        agent_hour=agent_cost, abandoned_call=abandonment_cost, waiting_hour=waiting_cost
    )
    # Where costs do not apply, service is still judged against a target.
    target = planning.Target(service_level or 0.8, within, **limits)

# %%
if data is None:
    example = planning.scenario(
        [8, 16, 28, 34, 30, 18, 14, 26, 22, 10],
        pd.bdate_range("2030-01-07", periods=10),
        "09:00-14:00",
        handling_time="3min",
        patience="5min",
        day_spread=0.1,
        surge=1.8,
        surge_share=0.08,
        draws=1,
        seed=seed,
    )
    log = qlib.read_log(planning.simulate(example, [2, 3, 4, 4, 4, 3, 3, 4, 3, 2], seed=seed))
    show.text("**This is a simulated example.** Give a file as `data` to plan from your own log.")
else:
    log = qlib.read_log(data, **reading)

# %%
if log["arrival"].isna().all():
    raise qlib.QlibError("This log has no arrival times. Try the departures report.")

dated = log["arrival"].dtype.kind == "M"
counted = "count" in log and log["end"].isna().all()
answered = log["start"].notna().any()
quits = bool((log["outcome"] == "abandoned").any())

# Rates are shown per `word`. Times are shown in `time_word`, which is `scale` times shorter.
if dated:
    word = {"ms": "millisecond", "s": "second", "min": "minute", "h": "hour"}.get(unit, unit)
    scale, time_word = pd.Timedelta(1, word).total_seconds(), "s"
else:
    word, scale, time_word = "time unit", 1, "time units"

# %%
# Why there can be no plan by time of day, and why no call-by-call analysis: None where there can.
no_profile = no_states = None
if not dated:
    no_profile = "the log's times are plain numbers, which show no time of day"
elif hours is None and not counted:
    wall = log["arrival"].dt.tz_localize(None)
    if wall.dt.floor("30min").nunique() < 6 * wall.dt.date.nunique():
        no_profile = (
            "the log covers only short stretches of its days, too little to show a daily profile "
            "(to fit one all the same, set the parameter hours)"
        )
if counted:
    no_states = "the file has counts per interval and not single calls"
elif log["end"].isna().all():
    no_states = "the log does not say when calls ended"
elif not answered and servers is None:
    no_states = (
        "the log has no answer times, so waiting cannot be told from service unless you give the "
        "number of agents in the parameter servers"
    )


# %%
def fit_states(count):
    watched = {"hours": hours} if windows is None else {"windows": windows}
    return modulated.fit(log, count, servers=servers, **watched, **sampling)


def mean_time(rate):
    """One over the posterior mean of a rate, in `time_word`."""
    return scale / float(rate.mean())


fits = {} if no_states else {1: fit_states(1)}
times = dict(given)
if fits and not answered and not no_profile:
    # Knowing the number of agents, the queueing model can part waiting from service.
    times["handling_time"] = handling_time or f"{mean_time(fits[1]['service_rate']):.3f}s"
    if quits:
        times["patience"] = patience or f"{mean_time(fits[1]['abandonment_rate']):.3f}s"

# %%
profile = plan = ahead = checks = trial = None
if not no_profile:
    profile = planning.fit(log, **grid, **times, **sampling)
    ahead = planning.forecast(profile, days, seed=seed)
    if "service_rate" in profile.posterior:
        plan = planning.staff(ahead, aim, **staffing, seed=seed)
    checks = planning.check(log, profile, aim, probability=probability, seed=seed)
    if (seen := profile.data.sizes["day"]) >= 6:
        held = min(round(seen / 3), 10)
        trial = planning.backtest(log, held, **grid, seed=seed)
staffed = plan is not None and plan["agents"].any()

# %%
comparison = best = None
if fits:
    states = states or ([1, 2, 3] if data is None else [1, 2, 3, 4])
    wanted = dict.fromkeys(states if isinstance(states, list | tuple) else [states])
    fits |= {count: fit_states(count) for count in wanted if count != 1}
    comparison = modulated.compare([fits[count] for count in sorted(wanted)])
    best = fits[comparison["probability"].idxmax()]

# %% [markdown]
# ## The plan

# %% tags=["nbval-ignore-output"]
if staffed:
    length = plan.attrs["interval_seconds"] / 3600
    dates, peak = ahead["day"].to_index(), plan.loc[plan["agents"].idxmax()]
    show.text(
        "You need **{total:,.8g} agent-hours** on the phones {span}{last:%A %d %B %Y}, with "
        "**{most} agents at the peak**, first on {when:%A at %H:%M}. {goal}",
        goal=f"That has the least expected cost, {plan['cost'].sum():,.0f} in all."
        if agent_cost is not None
        else f"That gives each {60 * length:g}-minute interval a chance of {100 * probability:g}% "
        f"or more of meeting the target: {aim}.",
        total=round(length * plan["agents"].sum(), 1),
        span="on " if dates[0] == dates[-1] else f"from {dates[0]:%A %d %B} to ",
        last=dates[-1],
        most=peak["agents"],
        when=peak["time"],
    )

# %% tags=["nbval-ignore-output"]
if staffed:
    if shrinkage:
        show.text(
            "With {shrinkage:.0%} shrinkage, schedule **{paid:,.0f} paid hours**.",
            shrinkage=shrinkage,
            paid=length * plan["scheduled"].sum(),
        )
    else:
        show.text(
            "These are agents free to take calls. Set `shrinkage` to allow for breaks, training "
            "and other work."
        )
    planning.plot_plan(plan)
    plt.show()
elif plan is not None:
    show.text("**No calls are expected on these days**, so they need no agents.")
elif ahead is not None:
    show.text(
        "**This log gives a forecast but no staffing**, because it does not show how long calls "
        "take. Give a `handling_time` such as 3min{other}. Expect {total} calls in these days.",
        other="" if counted else ", or set servers to the number of agents",
        total=show.interval(ahead["arrivals"].sum("time"), "{:,.0f}".format),
    )
    figure, ax = plt.subplots()
    plots.band(ax, ahead["time"], ahead["arrivals"])
    ax.set(
        title="The calls to expect, with a 90% range", xlabel="time", ylabel="calls per interval"
    )
    plt.show()

# %% tags=["nbval-ignore-output"]
if staffed:
    sums = plan.groupby(dates)
    daily = sums[["agents", "scheduled", "erlang_c", "erlang_a"]].sum() * length
    daily.columns = ["hours", "paid hours", "Erlang C hours", "Erlang A hours"]
    calls = ahead["arrivals"].groupby("day").sum().transpose("day", "draw").to_numpy()
    ranges = [show.interval(day, "{:,.0f}".format) for day in calls]
    daily.insert(0, "calls", [text.replace(" ", "\u00a0") for text in ranges])
    daily.insert(1, "peak", sums["agents"].max())
    daily = daily[daily["hours"] > 0].drop(columns=[] if shrinkage else "paid hours")
    labels = daily.index.strftime("%a\u00a0%d\u00a0%b").rename(None)
    show.table(
        daily.set_axis(labels).map(lambda x: x if isinstance(x, str) else f"{round(x, 1):,.8g}")
    )

    if len(daily) > 1:
        show.text("The first day, in detail:")
        planning.plot_plan(plan[dates == daily.index[0]])
        plt.show()
    show.text("Every interval of the plan is in the CSV file saved beside this page.")

# %% tags=["nbval-ignore-output"]
if staffed and plan.attrs["method"] == "simulation":
    schedules = {"this plan": plan, "Erlang C": plan["erlang_c"], "Erlang A": plan["erlang_a"]}
    runs = min(500, plan.attrs["runs"])
    # A new seed, so that the plan meets other callers than those it was made for.
    fares = planning.compare_schedules(ahead, schedules, target, runs=runs, seed=seed + 1)
    table = {
        "agent-hours": fares["agent_hours"].round(1).map("{:,.8g}".format),
        "intervals on target": fares["on_target"].map("{:.0%}".format),
        f"answered in {within}": fares["service_level"].map("{:.0%}".format),
        "hang up": fares["abandonment"].map("{:.1%}".format),
        "mean wait": fares["mean_wait_seconds"].map("{:,.1f} s".format),
    }
    show.text(
        "**Why a calculator says otherwise.** It takes the expected calls as certain and meets the "
        "target on average, so a busy or unlucky interval falls short. Here is how each schedule "
        "fares over simulated days:"
    )
    show.table(pd.DataFrame(table))

# %% tags=["nbval-ignore-output"]
steady = None
if no_profile:
    show.text("There is no plan by time of day, because {why}.", why=no_profile)
if no_profile and no_states:
    show.text(
        "Nor can the staffing for one steady load be worked out, because {why}.", why=no_states
    )
elif no_profile:
    if not dated and isinstance(within, str):
        target = replace(target, within=float(f"{mean_time(fits[1]['service_rate']) / 10:.2g}"))
        show.text(
            "The log has no unit in which to read {within}, so a tenth of the mean service time "
            "stands in for it. Give `within` as a number to choose your own.",
            within=within,
        )
    steady = planning.staff_long_run(best, target, **staffing)

# %% tags=["nbval-ignore-output"]
if steady is not None:
    arrive, serve, abandon = (
        float(fits[1][name].mean()) for name in ("arrival_rate", "service_rate", "abandonment_rate")
    )
    show.text(
        "For a load like that of the log, **{need} agents** are the fewest{cap} with a {chance:g}% "
        "chance or more of {target} in the long run.{paid} A plain Erlang C calculator says "
        "{erlang_c}, and Erlang A {erlang_a}.",
        need=steady["needed"].item(),
        cap=" within the occupancy cap" if max_occupancy else "",
        chance=100 * probability,
        target=target
        if isinstance(target.within, str)
        else replace(target, within=f"{target.within:g} {word}s"),
        paid=f" With shrinkage, schedule {steady['scheduled'].item()}." if shrinkage else "",
        erlang_c=planning.agents_needed(arrive, serve, 0, target, unit=unit),
        erlang_a=planning.agents_needed(arrive, serve, abandon * quits, target, unit=unit),
    )
    near = steady["agents"].to_numpy()
    colours = [plots.COLOURS[0 if count == steady["needed"] else 6] for count in near]
    figure, ax = plt.subplots(figsize=(8.4, 2.6))
    ax.bar(near, steady["chance"], color=colours)
    ax.axhline(probability, color="black", linestyle="--", linewidth=1)
    ax.set(title="Enough agents bring the chance up to the dashed line", xlabel="agents")
    ax.set(xticks=near, ylabel="chance of meeting the target", ylim=(0, 1))
    plt.show()

# %% tags=["nbval-ignore-output"]
choices = None
if steady is not None:
    choices = steady["chance"].to_dataframe().reset_index()
    for heading, values, form in [
        ("answered in time", steady["service_level"], "{:.0%}".format),
        ("hang up", steady["abandonment"], "{:.1%}".format),
        (f"mean wait ({time_word})", scale * steady["mean_wait"], show.number),
    ]:
        choices[heading] = [show.interval(row, form).replace("inf", "endless") for row in values]
    choices = choices.drop(columns=[] if quits else "hang up")
    show.table(choices.assign(chance=choices["chance"].map("{:.0%}".format)), index=False)

# %% [markdown]
# ## How far to trust it

# %% tags=["nbval-ignore-output"]
if trial is not None:
    ours, rival = trial.scores.loc["qlib"], trial.scores.loc["negative binomial"]
    if ours["coverage"] < 0.85:
        verdict = "That is too few: the later days changed in a way that could not be foreseen."
    elif ours["coverage"] > 0.96:
        verdict = "That is more than promised, so the plan may be on the generous side."
    else:
        verdict = "That is about as promised."
    show.text(
        "As a test, the model was fitted without the log's last {held} days and asked to forecast "
        "them. **Its 90% ranges held {coverage:.0%} of the counts.** {verdict} Its interval "
        "score, which charges for both width and misses, was {score:.1f}, against "
        "{rival:.1f} for a negative binomial around the mean daily profile; lower "
        "is better.",
        coverage=ours["coverage"],
        score=ours["interval_score"],
        rival=rival["interval_score"],
        held=held,
        verdict=verdict,
    )
    trial.plot()
    plt.show()
elif profile is not None:
    show.text("**The forecast is untested**: holding days back needs a log of six days or more.")
elif steady is not None:
    show.text(
        "This figure is for the load that the log happened to see, and says nothing of other hours "
        "or days. It assumes one shared queue, and exponential service and patience. Its chance "
        "allows for doubt about the rates; a single short period can still fall below the average."
    )
    if agent_cost is not None or handling_time is not None or patience is not None:
        show.text("Costs, `handling_time` and `patience` apply only to a plan by time of day.")
    show.notes(best.notes)
else:
    show.text("There is no plan to judge.")

# %% tags=["nbval-ignore-output"]
if checks is not None:
    show.notes(ahead.attrs["notes"])
    for name, row in checks.table.iterrows():
        show.text("**{name}: {verdict}.** {finding} {meaning}", name=name.capitalize(), **row)
    checks.plot()
    plt.show()
    show.text(
        "The plan treats all agents and callers as one first-come, first-served queue that starts "
        "each day empty. At a shift change, newcomers start at once and those who leave first "
        "finish the call in hand. It cannot foresee holidays, campaigns or faults."
    )

# %% [markdown]
# ## When the calls come

# %% tags=["nbval-ignore-output"]
if profile is None:
    show.text("No daily or weekly profile was fitted, for the reason given above.")
else:
    surge = profile.posterior.sel(state="surge")
    show.text(
        "The forecast has three parts: a profile for each day of the week, a level for each day, "
        "and short surges and lulls that neither explains. Surges take up {share} of the time, "
        "and bring {size} times the usual calls.",
        share=show.interval(surge["time_share"], "{:.0%}".format),
        size=show.interval(surge["multiplier"], "{:.2f}".format),
    )
    planning.plot_profile(profile)
    plt.show()

# %% [markdown]
# ## The queue, call by call
#
# A second model, that of Landon, Özekici and Soyer (2016), follows every arrival, answer and
# hang-up. It supposes that the centre moves between a few hidden states, each with its own rates.
# It is not told the time of day, so a busy state may simply be the busy hours.


# %% tags=["nbval-ignore-output"]
def duration(rate, mean=None):
    """The mean time that a rate implies, with its interval, as text."""
    low, high = scale / np.quantile(rate, [0.95, 0.05])
    form = "{:,.1f}".format if low > 10 else show.number
    return f"{form(mean or mean_time(rate))} ({form(low)} to {form(high)})"


if no_states:
    show.text("This analysis cannot be made, because {why}.", why=no_states)
else:
    one = fits[1]
    # With one state, one over a rate's posterior mean is exactly the time spent per event.
    tally = one.sample_stats.isel(chain=0, draw=0, state=0)
    exact = (scale * tally["exposure"] / np.maximum(tally["counts"], 1)).to_series()
    show.text(
        "Taken as one steady state, the log has {rate} calls per {word}. A call takes "
        "**{service} {time_word}** on average. "
        + ("Callers' mean patience is **{patience} {time_word}**." if quits else "Nobody gave up."),
        rate=show.interval(one["arrival_rate"]),
        word=word,
        service=duration(one["service_rate"], exact["service"]),
        patience=duration(one["abandonment_rate"], exact["abandonment"]) if quits else "",
        time_word=time_word,
    )

# %% tags=["nbval-ignore-output"]
count = best.posterior.sizes["state"] if fits else 0
if fits and len(comparison) > 1:
    show.text(
        "Of the numbers of states tried, **{count} fits best**, with probability {chance:.0%}. A "
        "lead of 3 in log evidence is odds of 20 to 1.{more}",
        count=count,
        chance=comparison["probability"].max(),
        more=" More states might fit better still: a rate that changes smoothly always rewards "
        "another."
        if 1 < count == comparison.index.max()
        else "",
    )
    table = pd.DataFrame(
        {
            "log evidence": comparison["log_evidence"].map("{:,.1f}".format),
            "Monte Carlo error": comparison["error"].map("{:.2f}".format),
            "probability": comparison["probability"].map("{:.0%}".format),
        }
    )
    show.table(table.reset_index(), index=False)


# %%
def spread_over(arrivals, size=1500):
    """Evenly spaced moments, with the long gaps between periods of observation squeezed out."""
    origin = arrivals.min()
    elapsed = (arrivals.dropna() - origin).to_numpy()
    elapsed = np.unique(elapsed / np.timedelta64(1, "s") if dated else elapsed)
    gaps = np.diff(elapsed, prepend=0)
    squeezed = np.cumsum(np.where(gaps > 50 * np.quantile(gaps, 0.9), 0, gaps))
    moments = np.interp(np.linspace(0, squeezed[-1], size), squeezed, elapsed)
    return origin + (pd.to_timedelta(moments, "s") if dated else moments)


# %% tags=["nbval-ignore-output"]
if count > 1:
    path = modulated.state_probabilities(best, spread_over(log["arrival"]), draws=40).dropna()
    for state in path.columns:
        rates = best.posterior.sel(state=state)
        show.text(
            "**State {state}** holds for {share:.0%} of the time, about {stay} {word}s at a "
            "stretch. It brings {rate} calls per {word}, which take {service} {time_word}"
            + ("; patience is {patience} {time_word}." if quits else "."),
            state=state,
            share=path[state].mean(),
            stay=show.number(1 / float(rates["switch_rate"].median()), 2),
            word=word,
            rate=show.interval(rates["arrival_rate"]),
            service=duration(rates["service_rate"]),
            patience=duration(rates["abandonment_rate"]) if quits else "",
            time_word=time_word,
        )
if best is not None:
    best.plot(["arrival_rate", "service_rate", *["abandonment_rate"] * quits])
    plt.show()


# %%
def draw_calendar(ax, shades):
    """The likeliest state in each ten minutes, with a column for each day."""
    first, last = log["arrival"].dt.tz_localize(None).dt.normalize().agg(["min", "max"])
    moments = pd.date_range(first, last + pd.Timedelta("1D"), freq="10min", inclusive="left")
    odds = modulated.state_probabilities(best, moments, draws=20).to_numpy()
    likeliest = np.where(np.isnan(odds[:, 0]), np.nan, odds.argmax(axis=1)).reshape(-1, 144)
    edges = pd.date_range(first, periods=len(likeliest) + 1)
    ax.pcolormesh(edges, np.arange(145) / 6, likeliest.T, cmap=shades, vmin=0, vmax=count - 1)
    ax.set(title="The likeliest hidden state through time; white was not observed")
    ax.set(xlabel="day", ylabel="hour of the day", yticks=range(0, 25, 4), ylim=(24, 0))


def draw_path(ax, shades):
    """The chance of each state, over the observed time laid end to end."""
    ax.stackplot(range(len(path)), path.T, colors=shades(range(count)), linewidth=0)
    ticks = np.linspace(0, len(path) - 1, 7).astype(int)
    marks = path.index[ticks]
    ax.set_xticks(ticks, marks.strftime("%d %b\n%H:%M") if dated else marks.map(show.number))
    ax.set(title="The chance of each hidden state through time", ylabel="probability")
    ax.set(xlabel="time, with unobserved stretches left out", xlim=(0, len(path) - 1), ylim=(0, 1))


# %% tags=["nbval-ignore-output"]
if count > 1:
    figure, ax = plt.subplots(figsize=(8.4, 3.2))
    shades = ListedColormap(plt.get_cmap("Blues")(np.linspace(0.25, 1, count)))
    if profile is not None and profile.data.sizes["day"] > 2:
        draw_calendar(ax, shades)
    else:
        draw_path(ax, shades)
    key = [Patch(color=shades(k), label=f"state {k + 1}") for k in range(count)]
    ax.legend(
        handles=key, title="busiest first", loc="upper left", bbox_to_anchor=(1, 1), reverse=True
    )
    plt.show()
if best is not None and steady is None:
    show.notes(best.notes)

# %% [markdown]
# ## Did the computation settle?
#
# Each model is fitted by four independent runs, called chains. They have converged when they agree
# (an R-hat of 1.01 or less) and are worth at least 400 independent draws for every quantity.

# %% tags=["nbval-ignore-output"]
models = {"profile": profile} | {f"{count} state(s)": fits[count] for count in sorted(fits)}
rows = {}
for name, fit in models.items():
    if fit is not None:
        summary = fit.summary()
        rows[name] = {
            "draws per chain": f"{fit.posterior.sizes['draw']:,}",
            "fewest effective draws": f"{summary['ess'].min():,.0f}",
            "largest R-hat": f"{summary['r_hat'].max():.3f}",
            "converged": "yes" if fit.converged else "no: do not rely on it",
        }
if rows:
    show.table(pd.DataFrame(rows).T)
else:
    show.text("No model could be fitted.")

# %%
if data is None and handling_time is None:
    # The example's truth is known, so the report can be held to it.
    estimate = profile["service_rate"] * 180 / scale
    assert abs(estimate.mean() - 1) < 4 * estimate.std()
    assert agent_cost is not None or (plan["chance"] >= probability).all()

# %% [markdown]
# ## The rows of the log

# %%
show.set_aside(log)

# %% [markdown]
# ## How this report was made

# %% tags=["nbval-ignore-output"]
model = {"servers": servers, "windows": windows, "states": states, **given, **sampling}
settings = {"data": data, "days": days, **grid, "aim": aim, **staffing, **model, **reading}
show.provenance(
    {name: value for name, value in settings.items() if value is not None}, files=[data]
)

# %%
if plan is None and ahead is not None:
    spread = ahead["arrivals"].quantile([0.05, 0.5, 0.95], "draw", method="inverted_cdf")
    outlook = pd.DataFrame(spread.T, columns=["calls_lower", "calls", "calls_upper"])
    show.save(save_to, forecast=outlook.set_index(ahead["time"].to_index()).reset_index())
results = {
    "plan": choices if plan is None else plan.round(dict.fromkeys(plan.columns[1:], 4)),
    "fit": best or profile,
    "profile": profile if best else None,
    "set_aside": qlib.set_aside(log),
}
show.save(save_to, **{name: result for name, result in results.items() if result is not None})
