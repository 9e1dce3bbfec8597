"""Wide tables that mean just what they show, under names that have misled the reader."""

import numpy as np
import pandas as pd

STRESSES = (
    *(
        "Currency",
        "Equity",
        "Rates",
        "Credit",
        "Commodity",
        "Property",
        "Liquidity",
        "Volatility spike",
        "Dollar rally",
    ),
    *("Parallel up", "Parallel down", "Steepener", "Flattener", "Twist", "Flight to quality", "Base", "Adverse"),
    *("Lehman", "Covid", "Black Monday", "Dot-com bust", "Taper tantrum", "Brexit", "LTCM", "GFC", "9/11", "Euro 2011"),
    *("Equity -30%", "Rates +200bp", "Oil 1.5x", "Total loss of a member", "Maximum drawdown", "Average recession"),
    *("Unit failure", "Code red", "Size shock", "Limit up", "Hurricane Andrew", "1-in-200", "Volatility", "Assets"),
)
FIRMS = (
    *(
        "Open Bank",
        "Close Brothers",
        "High Street Re",
        "Day Capital",
        "Year One",
        "Weight Re",
        "Price Group",
        "IDA Life",
    ),
    *("Madrid", "Total Energies", "3M", "3i", "1st Source", "Fund 2040", "Bank 1", "Bank 2", "Rate Street", "三菱"),
    *(
        "Société, S.A.",
        "Volume Ltd",
        "Index Re",
        'The "A" Fund',
        "Event Horizon",
        "Time Inc",
        "Return Trust",
        "Goodyear",
    ),
    *("Birch National (BN)", "Kelp Foods (K)", "Myrtle Mills (MM)", "Target Date 2050", "Emirates", "State Street"),
)
TICKERS = (
    "HIGH",
    "LOW",
    "OPEN",
    "KEY",
    "T",
    "C",
    "M",
    "D",
    "W",
    "P",
    "MAR",
    "MAY",
    "NA",
    "DOW",
    "AIG",
    "BRK.B",
    "ES",
    "ALL",
)
BOOKS = (
    *(
        "Total Return",
        "High Yield",
        "Low Yield",
        "Investment Grade",
        "Low Vol",
        "Corporate",
        "Rates",
        "Equity",
        "Credit",
    ),
    *("Absolute Return", "Equity Vol", "Event Driven", "Fixed Income", "Mid Cap", "Open Market", "Stop Loss", "Macro"),
    *("Index", "Price Return", "Value", "Growth", "Momentum", "Size", "Portfolio A", "System B", "Level 3", "Spot"),
)
TENORS = ("ON", "1W", "1M", "3M", "6M", "1Y", "2Y", "5Y", "10Y", "30Y")
SPELT_TENORS = ("1 Month", "3 Month", "6 Month", "1 Year", "2 Year", "5 Year", "10 Year", "30 Year")
CURRENCIES = ("USD", "EUR", "GBP", "JPY", "CHF", "AUD", "NOK", "TRY")
CONTRACTS = ("Mar-27", "Jun-27", "Sep-27", "Dec-27", "Mar-28", "Jun-28")
VINTAGES = ("2021", "2022", "2023", "2024", "2025", "2026")
CRISIS_YEARS = (1929, 1973, 1987, 1994, 1998, 2001, 2008, 2011, 2015, 2020, 2022)
CRISIS_DAYS = ("1987-10-19", "1998-08-31", "2001-09-17", "2008-09-15", "2008-10-10", "2011-08-08", "2020-03-16")


def some(rng, choices, least, in_order=False):
    chosen = rng.choice(len(choices), rng.integers(least, min(len(choices), 12) + 1), replace=False)
    return [choices[at] for at in (sorted(chosen) if in_order else chosen)]


def row_labels(rng):
    """Each under a heading that its maker might give it."""
    count = int(rng.choice([5, 12, 40, 150]))
    labels, headings = [
        (pd.RangeIndex(count), [None]),
        (pd.bdate_range("2021-05-03", periods=count), ["Date", None]),
        (np.arange(count) + 1, ["Scenario", "Trial", "Year"]),
        ([f"case {row}" for row in range(count)], ["Scenario", None]),
        (some(rng, STRESSES, 4), ["Scenario", "Shock", "Stress", "Name", "Risk factor", None]),
        (some(rng, STRESSES, 4), ["Scenario", "Event", "Description"]),
        (some(rng, CRISIS_YEARS, 4, in_order=True), ["Year", "Scenario"]),
        ([*CRISIS_DAYS, *some(rng, STRESSES, 1)[:4]], ["Scenario"]),
        (some(rng, TENORS, 4, in_order=True), ["Tenor", "Horizon", "Shock"]),
        (some(rng, CURRENCIES, 4), ["Currency", "Devaluation of"]),
        (some(rng, TICKERS, 4), ["Default of", "Scenario"]),
        ([f"{shock:+}bp" for shock in (-200, -100, -50, 50, 100, 200)], ["Shock", "Scenario", None]),
    ][rng.integers(12)]
    return pd.Index(labels, name=headings[rng.integers(len(headings))])


def column_names(rng, labels):
    """Names that are dates or numbers come only beside a heading that says what the rows are."""
    kinds = [FIRMS, TICKERS, BOOKS, FIRMS + TICKERS + BOOKS, TENORS, SPELT_TENORS, CURRENCIES]
    kinds += [CONTRACTS, VINTAGES] if labels.name in ("Scenario", "Shock", "Stress", "Date") else []
    kind = rng.integers(len(kinds))
    return some(rng, kinds[kind], 2, in_order=kind > 3)[:7]


def amounts(rng, rows):
    """Signed or not, whole or not, large or small, sparse or sorted."""
    values = (rng.normal(size=rows), rng.standard_t(4, rows), rng.lognormal(size=rows), rng.random(rows))[
        rng.integers(4)
    ]
    power = int(rng.integers(-4, 10))
    values = values * 10.0**power * rng.choice([1, 1, -1])
    if rng.random() < 0.15:
        values *= rng.random(rows) < 0.4
    if rng.random() < 0.15:
        values.sort()
    return values.round(0 if power > 1 and rng.random() < 0.4 else max(2, 3 - power))


def honest_table(seed):
    rng = np.random.default_rng(seed)
    labels = row_labels(rng)
    return pd.DataFrame({name: amounts(rng, len(labels)) for name in column_names(rng, labels)}, labels)


def write(frame, seed):
    """Save it in one of the usual ways, and return the path."""
    index = not isinstance(frame.index, pd.RangeIndex)
    path = f"honest_{seed}.{('csv', 'csv', 'tsv', 'parquet', 'xlsx')[seed % 5]}"
    if path.endswith("sv"):
        frame.to_csv(
            path, index=index, sep="," if path.endswith("csv") else "\t", float_format="%.8f" if seed % 5 == 2 else None
        )
    else:
        (frame.to_parquet if path.endswith("parquet") else frame.to_excel)(path, index=index)
    return path
