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
holidays = None  # a country or region such as "US" or "GB-WLS", or a list of dates
events = None  # such as "mailing: 2030-01-08, 2030-02-05; sale: ...", or a CSV of date and name
profile = None  # for daily totals: "09:00-17:00", {"09:00": 30, ...} or a file of calls by interval
service_level = 0.8  # the share of calls to answer within the time below; None for no such target
within = "20s"  # for a log of plain numbers, a number in the log's unit
abandonment = None  # the largest share of callers who may hang up, such as 0.05
mean_wait = None  # the longest mean wait, such as "30s"
per = "interval"  # the period over which the target is judged: "interval", "day" or "week"
floor = None  # with a day or a week, a service level for every interval too, such as 0.5
probability = 0.9  # the chance that each such period meets the target
shrinkage = 0.0  # the share of paid time in which an agent takes no calls, such as 0.3
max_occupancy = None  # a cap on the work per agent, such as 0.85
shifts = None  # for a roster: "8h,6h,4h", or a list like [{"length": "8h", "breaks": "30min"}]
same_starts = False  # whether the same shifts are worked on all days with the same opening hours
schedule = None  # a file of your own to judge: time and agents, or start, end and people
now = None  # such as "2030-01-21 11:00", to plan only the rest of that day
backlog = None  # the callers who are already waiting as the plan begins
agent_cost = None  # of a paid hour; with a cost below, plans for the least cost, not a target
abandonment_cost = 0.0  # of a lost call
waiting_cost = 0.0  # of an hour of a caller's waiting
handling_time = None  # a mean such as "3min", in place of the log's
patience = None  # a mean such as "5min", in place of the log's
servers = None  # how many agents there were; needed only if the log has no answer times
windows = None  # periods of observation as (opens, closes) pairs, for the call-by-call model
states = None  # the numbers of hidden states to compare; None for 1 to 4 (1 to 3 in the example)
state_profile = False  # True for states that multiply a daily profile; slow past three states
draws = None  # per chain; None runs until the chains have converged
unit = "min"  # rates are per this unit, if the log has dates
layout = None  # a vendor's layout, by name or as a file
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
import inspect
import warnings

import matplotlib.pyplot as plt

import qlib
from qlib import modulated, planning, plots, show
from qlib.analyses import calls

plots.use_style()
warnings.simplefilter("ignore", qlib.QlibWarning)  # each is among the notes shown below
whole, percent = "{:,.0f}".format, "{:.0%}".format

if data is None:
    show.text("**This is a simulated example.** Give a file as `data` to plan from your own log.")
reading = qlib.analyses.reader_options(globals())
log = calls.example() if data is None else qlib.read_log(data, **reading)
show.reading(log)
settings = {name: globals()[name] for name in inspect.getfullargspec(calls.analyse).kwonlyargs}
analysis = calls.analyse(log, **settings)
ahead, steady, hidden = analysis.time_of_day, analysis.steady_load, analysis.states
contents, staffing = analysis.contents, analysis.staffing

# %% [markdown]
# ## The plan

# %% tags=["nbval-ignore-output"]
for opening, misfits in analysis.misfits.items():
    show.misfits(misfits, opening)
show.notes(analysis.plan_notes)
if staffing and staffing.staffed:
    show.text(staffing.headline + " {s.promise} {s.worst}", s=staffing)
    show.text(staffing.pay)
    staffing.roster.plot() if staffing.roster else planning.plot_plan(staffing.plan)
    plt.show()
    show.table(staffing.tables.daily)
    if len(staffing.daily) > 1:
        show.text("The first day, in detail:")
        first = staffing.daily.index[:1]
        staffing.roster.plot(first) if staffing.roster else planning.plot_plan(staffing.first_day)
        plt.show()
    if staffing.roster:
        show.text("The people who start each shift, in the first week:")
        show.table(staffing.tables.shifts, index=False)
    show.text("Every interval is in the workbook and in the CSV file saved beside this page.")
elif staffing:
    show.text("**No calls are expected on these days**, so they need no agents.")
elif ahead:
    show.text(
        "**This log gives a forecast but no staffing.** {why} Expect {total} calls in these days.",
        why=ahead.why_no_plan,
        total=show.interval(ahead.forecast["arrivals"].sum("time"), whole),
    )
    planning.plot_forecast(ahead.forecast)
    plt.show()

# %% tags=["nbval-ignore-output"]
if staffing and staffing.review:
    show.text(staffing.own_verdict)
    show.notes(staffing.review.notes)
    staffing.review.plot()
    plt.show()
    for opening, table in staffing.tables.own_schedule.items():
        show.text(opening)
        show.table(table, index=False)
if staffing and staffing.certainty is not None:
    show.text("**What certainty costs.** The same target, with other chances of meeting it:")
    show.table(staffing.tables.certainty, index=False)
if staffing and staffing.schedules is not None:
    show.text(
        "**Why a calculator says otherwise.** It takes the expected calls as certain and meets the "
        "target on average, so a busy or unlucky interval falls short. Here is how each schedule "
        "fares over simulated days:"
    )
    show.table(staffing.tables.calculators)
if steady:
    show.text(
        "For a load like that of the log, **{s.needed} agents** are the fewest {s.promise} A plain "
        "Erlang C calculator says {s.erlang_c}, and Erlang A {s.erlang_a}.",
        s=steady,
    )
    planning.plot_long_run(steady.result, probability)
    plt.show()
    show.table(steady.choices.assign(chance=steady.choices["chance"].map(percent)), index=False)

# %% [markdown]
# ## How far to trust it

# %% tags=["nbval-ignore-output"]
if ahead and ahead.backtest:
    show.text(ahead.backtest_text)
    ahead.backtest.plot_horizons()
    ahead.backtest.plot()
    plt.show()
elif ahead:
    show.text("**The forecast is untested**: holding days back needs a log of six days or more.")
show.notes(ahead.notes if ahead else hidden.notes if hidden else ())
for name, row in analysis.checks.summary().iterrows():
    show.text("**{name}: {verdict}.** {finding} {meaning}", name=name.capitalize(), **row)
if any(found.verdict != "not tested" for found in analysis.checks.findings):
    analysis.checks.plot()
    plt.show()
show.text(analysis.limits)

# %% [markdown]
# ## When the calls come

# %% tags=["nbval-ignore-output"]
if ahead:
    surge = ahead.fit.posterior.sel(state="surge")
    show.text(
        "A day's calls are a level that drifts, times the effects of the weekday, the day of the "
        "month, the season, and any holiday or event. A profile spreads them over the day. Short "
        "surges that none of these explain take up {share} of the time, and bring {size} times the "
        "usual calls.",
        share=show.interval(surge["time_share"], percent),
        size=show.interval(surge["multiplier"], "{:.2f}".format),
    )
    planning.plot_parts(ahead.fit, ahead.open_days)
    planning.plot_profile(ahead.fit)
    plt.show()
else:
    show.text("No daily or weekly profile was fitted, for the reason given above.")

# %% [markdown]
# ## The queue, call by call
#
# A second model, that of Landon, Özekici and Soyer (2016), follows every arrival, answer and
# hang-up. It supposes that the centre moves between a few hidden states, each with its own rates.


# %% tags=["nbval-ignore-output"]
def describe(opening, state=None, **values):
    """Show the rates of one state, or of the whole log, after some opening words."""
    for kind in ("service", "abandonment"):
        times = hidden.duration(kind, state)
        form = "{:,.1f}".format if min(times) > 10 else show.number
        values[kind] = "{} ({} to {}) {}".format(*map(form, times), contents.time_word)
    rest = " {rate} calls per {word}. A call takes **{service}** on average. "
    rest += "Mean patience is **{abandonment}**." if contents.hang_ups else "Nobody gave up."
    rate = hidden.best[f"arrival_rate[{state}]"] if state else hidden.fits[1]["arrival_rate"]
    show.text(opening + rest, rate=show.interval(rate), word=contents.rate_word, **values)


if hidden:
    show.text(hidden.reading)
    describe("Taken as a whole, the log has")
    if len(hidden.comparison) > 1:
        show.text(
            "Of the numbers of states tried, **{count} fits best**, with probability {chance:.0%}. "
            "A lead of 3 in log evidence is odds of 20 to 1.",
            count=hidden.count,
            chance=hidden.comparison["probability"].max(),
        )
        show.table(hidden.evidence_table, index=False)
    if hidden.count > 1:
        for state, share, stay in hidden.spells.itertuples():
            opening = "**State {k}** holds {share:.0%} of the time, about {stay} {word}s at a time."
            describe(opening + " It brings", state, k=state, share=share, stay=show.number(stay, 2))
        modulated.plot_states(hidden.best)
    hidden.best.plot(hidden.rates)
    plt.show()
    show.notes(hidden.notes if ahead else ())
else:
    show.text("This analysis cannot be made, because {why}.", why=analysis.no_states)

# %% [markdown]
# ## Did the computation settle?
#
# Each model is fitted by four independent runs, called chains. They have converged when they agree
# (an R-hat of 1.01 or less) and are worth at least 400 independent draws for every quantity.

# %% tags=["nbval-ignore-output"]
show.table(analysis.convergence) if analysis.fit else show.text("No model could be fitted.")

# %%
if data is None and handling_time is None:
    # The example's truth is known, so the report can be held to it.
    estimate = ahead.fit["service_rate"] * 180 / contents.time_scale
    show.verify(abs(estimate.mean() - 1) < 4 * estimate.std(), "The true handling time was missed.")

# %% [markdown]
# ## The rows of the log

# %%
show.set_aside(log)

# %% [markdown]
# ## How this report was made

# %% tags=["nbval-ignore-output"]
used = {"data": data, **settings, "states": hidden and hidden.comparison.index.tolist(), **reading}
used = {name: value for name, value in used.items() if value is not None}
show.provenance(used, files=[data, schedule])
workbook = analysis.workbook(used)
show.save(save_to, **analysis.files, workbook=workbook, set_aside=qlib.set_aside(log))
show.key_figures(analysis.key_figures())
