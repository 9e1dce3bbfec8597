"""What headings and labels tend to mean. A word is one piece of evidence, and rules ask for a second.

The patterns are written so that RE2 can take them too, as `Column.matches` needs.
"""

import re


def _words(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns), re.IGNORECASE)


_NUMBER = r"[ _.]?(id|no\.?|nr\.?|num(ber)?|#)?"
# A word before "year" or "month", but not the number of a tenor such as "10 Year".
QUALIFIER = r"([^\W\d]\w*[ _.])?"

# Headings of columns that say which row it is.
DATE = _words(r"(.*[ _.])?(dates?|datum|datetime|timestamp|fecha)([ _.].*|\d+)?")
OTHER_DATE = _words(r".*(settle|maturi|expir|start|end|begin|value|pay|report|as.?of|effective).*")
ROW = _words(
    rf"(scenario|simulation|row|year|month|quarter|period|unnamed: \d+|(sim\w*|event|loss)[ _.]?year)s?{_NUMBER}"
)
PERIOD = _words(
    rf"({QUALIFIER}|sim\w*|event|loss|accident|policy)(year|yr|jahr|ann[eé]e|a[nñ]o|period|season){_NUMBER}"
)
TRIAL = _words(rf"(trial|sim|simulation|sample|iter(ation)?|run|draw|realis\w+|realiz\w+){_NUMBER}")
SCENARIO = _words(
    r"((stress|historical|hypothetical|market|macro)[ _]?)?(scen(ario)?|sim(ulation)?|path|trial|draw|run|shock|"
    r"stress([ _]?test)?|case|crisis|episode|event|szenario)s?[ _.#]*(\d*|id|name|label|no\.?|description)"
)
SHOCK = _words(
    r"(.*[ _])?(scenario|shock|stress|shift|bump|move|change|chg|grid|step|spot|level|bps?)s?"
    r"( ?[(\[].*[)\]]|[ _](%|in .*|bps?|pct))?"
)
ID = _words(
    r".*[ _.-]id|id[ _.].*|perm(no|co)|gvkey|cik|cusip|sedol|yyyy(mm(dd)?)?|yearmonth",
    r"(event|scen(ario)?|sim(ulation)?|sample|summary|record|row|run|trial|path|iter(ation)?|draw|obs|trade|claim|"
    r"policy|loc(ation)?|seq(uence)?|serial|case|line)[ _.]?(id|no\.?|nr\.?|num(ber)?|code|key|index|#)",
)
EVENT = _words(r".*(event|peril|storm|quake|hazard|catastroph).*")
SAMPLE = _words(rf"sample{_NUMBER}|sidx|(sample|loss)[ _.]?type")

# Headings of columns that say whose row it is. The second are also what a wide table's rows may be grouped by.
OWNER = _words(
    r"(ticker|tic|symbol|institution|bank|firm|company|member|entity|insurer|counterparty|security|stock|asset|"
    r"instrument|series|variable|fund|issuer)s?[ _.]?(name|id|code)?|name|id|code|perm(no|co)|gvkey|isin|cusip|ric|conm"
)
BOOK = _words(
    r"(trade|book|desk|portfolio|account|position|class|lob|line( of business)?|group|segment|division|"
    r"(business )?unit|participant|summary)s?[ _.]?(name|id|code)?"
)
INSTITUTION = _words(r"(institution|bank|ticker|symbol|firm|company|insurer|entity|member|fund|stock)s?([ _]?name)?")

# Labels.
FIRM = _words(
    r".*\b(bank\w*|banc\w*|banque|group|holdings?|trust|life|re|capital|securities|insurance|financial|fund|partners|"
    r"plc|ag|sa|nv|spa|inc|corp|ltd|llc|co)\b.*",
    r"(?-i:[A-Z]{1,5}([. ][A-Z]{1,2})?)",
)
STRESS = _words(
    r".*\b(base(line)?|current|today|now|scenario|stress|shock|case|crisis|crash|up|down|rally|spike|sell.?off|steep\w*|"
    r"flatt\w*|twist|parallel|adverse|severe|mild|recession|inflation|default|widen\w*|tighten\w*|hike|rise|fall|drop|"
    r"bull|bear|boom|bust|pandemic|covid|war|equity|rates|credit|currency|fx|commodity|property|liquidity)\b.*",
    r".*[-+]?\d+ ?(%|bps?)",
)
TOTAL_ROW = _words(r"(grand )?(totals?|sum(me)?|gesamt)\W*")
SUMMARY_ROW = _words(TOTAL_ROW.pattern, r"(mean|average|avg|std\.? ?(dev)?|min|max)\W*")
CODE_ROW = _words(r"(.*[ _])?(code|id|ticker|symbol|isin|sedol|cusip|permno|gvkey|currency|units?|multiplier)s?:?")
