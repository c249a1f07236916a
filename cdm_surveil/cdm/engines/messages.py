"""What may be repeated of a database's error. It quotes the value that it failed on, which may be a patient's."""

import re

# What drivers put first: [22018] [Microsoft], ORA-01722:, 100038 (22018):, a query's id, a request, or "IO Error:".
_CODES = re.compile(
    r"(?:(?:\[[A-Za-z][\w .]*\]|[\[(][\dA-Z]{5}[\])]:?|[A-Z]{3}-\d{4,5}:|\d{3,6}:? |[\da-f-]{36}:"
    r"|(?:GET|POST) https?://\S+|[A-Z][A-Za-z ]* (?:Error|Exception):)\s*)*"
)
# A value is quoted, in brackets, after a colon or an equals sign, or a number.
_BEFORE_ANY_VALUE = re.compile(r"(?:[^\W\d]\w*(?:(?:n't|[-/.])\w*)*|[ ,.])*")
# Failures of rights, names, syntax and resources come before a row is read, or whatever it holds.
_NOT_ABOUT_A_VALUE = re.compile(
    r"denied|privilege|permission|authori[sz]|not.found|no such|(?:unknown|invalid) (?:object|column|table|database|"
    r"identifier)|unrecognized name|unresolved|syntax error|(?:in your sql|incorrect) syntax|compilation error|"
    r"binder error|catalog error|\bio error|connection|\block|timeout|timed out|memory|quota|"
    r"^(?:table|relation|column|schema|database|object|function|operator)\b",
    re.IGNORECASE,
)


def first_line(error: BaseException | str) -> str:
    """The start of an error from a step that reads no rows, such as connecting."""
    return next((line.strip() for line in str(error).splitlines() if line.strip()), type(error).__name__)[:300]


def without_values(error: BaseException) -> str:
    """The start of an error from a query, cut where a value could begin unless its opening words rule one out."""
    match error.args:
        case (int() | str() as code, str() as words):
            prefix, line = f"({code}) ", first_line(words)
        case _:
            # Snowflake gives the cause on the next line.
            prefix, line = "", first_line(re.sub(r"(SQL compilation error:.*)\n", r"\1 ", str(error)) or error)
    codes = _start(_CODES, line)
    opening = _start(_BEFORE_ANY_VALUE, line.removeprefix(codes))
    if codes + opening == line or _NOT_ABOUT_A_VALUE.search(codes) or _NOT_ABOUT_A_VALUE.search(opening):
        return prefix + line
    return f"{prefix}{codes}{opening}".rstrip() + " [the rest is left out, as it may quote a patient's record]"


def _start(pattern: re.Pattern[str], text: str) -> str:
    found = pattern.match(text)
    return found[0] if found else ""
