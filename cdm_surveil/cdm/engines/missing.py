"""The words for a value that is not there, in upper case."""

# As R, pandas, SQL exports, Excel and SAS write them.
MISSING = ("", "NA", "N/A", "#N/A", "<NA>", "NAN", "-NAN", "NAT", "NONE", "NULL", "\\N", ".")
ZERO_DATES = ("0000-00-00", "0000-00-00 00:00:00", "00000000")
PLUS_INFINITY = ("INF", "+INF", "INFINITY", "+INFINITY")
MINUS_INFINITY = ("-INF", "-INFINITY")
NOT_FINITE = MISSING + PLUS_INFINITY + MINUS_INFINITY
