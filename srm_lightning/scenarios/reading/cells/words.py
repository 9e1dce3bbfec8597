"""Regular expressions for the headings and labels that are common in users' tables.

Each pattern ignores case and is meant to match a whole heading or label. A match is only one piece of evidence, so a
rule should also look at the values. The patterns use only the syntax that Python shares with RE2, because
`Column.matches` passes them to Arrow.
"""

import re


def _compile_alternatives(*patterns: str) -> re.Pattern[str]:
    """Compile a case-insensitive expression that matches any one of the patterns."""
    return re.compile("|".join(patterns), re.IGNORECASE)


# An optional ending that says "number", as in "Trial ID", "Year_No." and "Row #".
_NUMBER_SUFFIX = r"[ _.]?(id|no\.?|nr\.?|num(ber)?|#)?"
# An optional word before "year" or "month", as in "Fiscal Year". It cannot be a number, as in the tenor "10 Year".
QUALIFIER = r"([^\W\d]\w*[ _.])?"

# Headings of columns that identify a row.

# "Date", "Trade Date", "date_utc", "Date2".
DATE = _compile_alternatives(r"(.*[ _.])?(dates?|datum|datetime|timestamp|fecha)([ _.].*|\d+)?")
# A date that is probably not the date of the scenario: "Settlement Date", "Maturity", "As of".
OTHER_DATE = _compile_alternatives(r".*(settle|maturi|expir|start|end|begin|value|pay|report|as.?of|effective).*")
# "Scenario", "Row No.", "Loss Year", and "Unnamed: 0", which pandas writes for an index without a name.
ROW = _compile_alternatives(
    r"(scenario|simulation|row|year|month|quarter|period|unnamed: \d+|(sim\w*|event|loss)[ _.]?year)s?"
    rf"{_NUMBER_SUFFIX}"
)
# The names under which pandas and Dask store an index that has no name.
SAVED_INDEX = _compile_alternatives(r"__index_level_\d+__", "__null_dask_index__")
# "Year", "Accident Year", "SimYear", "Period ID".
PERIOD = _compile_alternatives(
    rf"({QUALIFIER}|sim\w*|event|loss|accident|policy)(year|yr|jahr|ann[eé]e|a[nñ]o|period|season){_NUMBER_SUFFIX}"
)
# "Trial", "Iteration No", "Realisation".
TRIAL = _compile_alternatives(
    rf"(trial|sim|simulation|sample|iter(ation)?|run|draw|realis\w+|realiz\w+){_NUMBER_SUFFIX}"
)
# "Scenario", "Historical Scenario", "Stress Test Name", "Path 12".
SCENARIO = _compile_alternatives(
    r"((stress|historical|hypothetical|market|macro)[ _]?)?(scen(ario)?|sim(ulation)?|path|trial|draw|run|shock|"
    r"stress([ _]?test)?|case|crisis|episode|event|szenario)s?[ _.#]*(\d*|id|name|label|no\.?|description)"
)
# "Shock", "Rate Shift (bp)", "Spot move in %".
SHOCK = _compile_alternatives(
    r"(.*[ _])?(scenario|shock|stress|shift|bump|move|change|chg|grid|step|spot|level|bps?)s?"
    r"( ?[(\[].*[)\]]|[ _](%|in .*|bps?|pct))?"
)
ID = _compile_alternatives(
    # "Customer ID", "id_firm", "PERMNO", "YYYYMM".
    r".*[ _.-]id|id[ _.].*|perm(no|co)|gvkey|cik|cusip|sedol|yyyy(mm(dd)?)?|yearmonth",
    # "EventId", "Claim No.", "Sequence Number".
    r"(event|scen(ario)?|sim(ulation)?|sample|summary|record|row|run|trial|path|iter(ation)?|draw|obs|trade|claim|"
    r"policy|loc(ation)?|seq(uence)?|serial|case|line)[ _.]?(id|no\.?|nr\.?|num(ber)?|code|key|index|#)",
)
# Columns of a catastrophe model's event table: "EventId", "Peril", "Storm Name".
EVENT = _compile_alternatives(r".*(event|peril|storm|quake|hazard|catastroph).*")
# Columns that tell apart the samples of one event: "SampleId", "sidx", "Loss Type".
SAMPLE = _compile_alternatives(rf"sample{_NUMBER_SUFFIX}|sidx|(sample|loss)[ _.]?type")

# Headings of columns that say to whom a row belongs.

# "Ticker", "Bank Name", "ISIN".
OWNER = _compile_alternatives(
    r"(ticker|tic|symbol|institution|bank|firm|company|member|entity|insurer|counterparty|security|stock|asset|"
    r"instrument|series|variable|fund|issuer)s?[ _.]?(name|id|code)?|name|id|code|perm(no|co)|gvkey|isin|cusip|ric|conm"
)
# "Desk", "Line of Business", "Portfolio ID". Such a column may also merely group the rows of a wide table.
BOOK = _compile_alternatives(
    r"(trade|book|desk|portfolio|account|position|class|lob|line( of business)?|group|segment|division|"
    r"(business )?unit|participant|summary)s?[ _.]?(name|id|code)?"
)
# "Bank", "Members", "Company Name". This is narrower than `OWNER`, which also accepts "Name", "Code" and "Series".
INSTITUTION = _compile_alternatives(
    r"(institution|bank|ticker|symbol|firm|company|insurer|entity|member|fund|stock)s?([ _]?name)?"
)

# Labels of rows.

FIRM_NAME = _compile_alternatives(
    # The name of a firm: "Deutsche Bank", "Swiss Re", "Aviva plc".
    r".*\b(bank\w*|banc\w*|banque|group|holdings?|trust|life|re|capital|securities|insurance|financial|fund|partners|"
    r"plc|ag|sa|nv|spa|inc|corp|ltd|llc|co)\b.*",
    # A ticker, which must be in capitals: "AIG", "BRK.B", "HSBA LN".
    r"(?-i:[A-Z]{1,5}([. ][A-Z]{1,2})?)",
)
STRESS_NAME = _compile_alternatives(
    # The name of a stress scenario: "Baseline", "Equity crash", "Rates up".
    r".*\b(base(line)?|current|today|now|scenario|stress|shock|case|crisis|crash|up|down|rally|spike|sell.?off|steep\w*|"
    r"flatt\w*|twist|parallel|adverse|severe|mild|recession|inflation|default|widen\w*|tighten\w*|hike|rise|fall|drop|"
    r"bull|bear|boom|bust|pandemic|covid|war|equity|rates|credit|currency|fx|commodity|property|liquidity)\b.*",
    # A name that ends in the size of a shock: "Oil -30%", "+100 bp".
    r".*[-+]?\d+ ?(%|bps?)",
)
# "Total", "Grand Total:", "Summe".
TOTAL_ROW = _compile_alternatives(r"(grand )?(totals?|sum(me)?|gesamt)\W*")
# A total or a statistic: "Total", "Mean", "Std. dev.", "Max".
SUMMARY_ROW = _compile_alternatives(TOTAL_ROW.pattern, r"(mean|average|avg|std\.? ?(dev)?|min|max)\W*")
# The first cell of a header row that describes the columns: "Ticker", "Series Code", "Currency:".
CODE_ROW = _compile_alternatives(
    r"(.*[ _])?(code|id|ticker|symbol|isin|sedol|cusip|permno|gvkey|currency|units?|multiplier)s?:?"
)
