"""Every count on a report's page, read from its HTML and its panels' data as a reader would find it.

A count's key says what it is, such as ("events", exposure, outcome, analysis, look). Its text is as printed.
"""

import html
import json
import re
from urllib.parse import parse_qsl

COUNT = r"(\d+(?:,\d{3})*|<\d+|hidden)"
UNSEEN = re.compile(r"<\d+(?!\.?\d)|(?<!\u201c)(?<! be )\bhidden\b(?! (?:count|share))")
_DATA = '<script id="data" type="application/json">'
_HIDDEN_IN_SENTENCES = {
    "a hidden number": "hidden",
    "A hidden number": "hidden",
    "Of the events on risk days": "Of hidden events on risk days",
    "the events on days": "the hidden events on days",
}
_REVIEW = {
    f"Of {COUNT} events on risk days, {COUNT} were reviewed and {COUNT} confirmed; in comparison time, {COUNT} and "
    f"{COUNT}": ("observed", "reviewed", "confirmed", "reviewed outside", "confirmed outside"),
    f"Onset dates moved {COUNT}": ("moved",),
    f"which leaves {COUNT} on risk days": ("true",),
    f"{COUNT} (?:had|with) insufficient information": ("insufficient",),
    f"disagree on {COUNT}": ("disputed",),
    f"{COUNT} disputed": ("disputed",),
    f"match no event: {COUNT}": ("unmatched",),
}
# By a panel's table: what it is called here, the columns that name a row, and those that hold counts.
_TABLES = {
    "Look by look": ("look", ["Look"], ["Doses", "Events"]),
    "The pool, look by look": ("look", ["Look"], ["Events"]),
    "Sites at the latest look": ("site", ["Site"], ["Events"]),
    "The cohort": ("arm", ["Arm"], ["Entered", "Compared"]),
    "Doses of": ("other vaccine", ["Vaccine"], ["Doses", "On the same day"]),
    "Co-exposures": ("co-exposure", ["Outcome", "Analysis", "Co-exposure"], ["Events"]),
}


def _text(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def _rows(markup):
    rows = (re.findall(r"<td[^>]*>(.*?)</td>", row, re.DOTALL) for row in markup.split("<tr>"))
    return [[_text(cell) for cell in row] for row in rows if row]


def _between(markup, start, end):
    return markup.partition(start)[2].partition(end)[0]


class Page:
    """The `counts` of a page by their keys. `unread` is how many masked or hidden ones no key was found for."""

    def __init__(self, page):
        self.counts = {}
        for in_a_sentence, plain in _HIDDEN_IN_SENTENCES.items():
            page = page.replace(in_a_sentence, plain)
        markup, _, data = re.sub("<style>.*?</style>", "", page, flags=re.DOTALL).partition(_DATA)
        markup = re.sub(r"Counts from 1 to under \d+ are shown as &lt;\d+", "", markup)
        self.unread = len(UNSEEN.findall(_text(markup)))
        if data:
            self._read_study(markup, json.loads(data.partition("</script>")[0]))
        else:
            self._read_scan(markup)

    def _put(self, key, text):
        """A count that is printed twice must read the same, or one place would undo the other's masking."""
        if re.fullmatch(COUNT, text):
            assert self.counts.setdefault(key, text) == text, key
            self.unread -= bool(UNSEEN.fullmatch(text))

    def _read_study(self, markup, data):
        self._parts = data["parts"]
        for name, items in data["panels"].items():
            section, *picked = name.split("\n")
            if not section.startswith("alert"):
                self._read_panel(picked, items)
        pairs = {}
        for row in _between(markup, 'id="headlines"', "</table>").split("<tr>")[2:]:
            address = dict(parse_qsl(html.unescape(re.search(r'href="#outcome\?(.*?)"', row)[1])))
            picked = [address[name] for name in ("exposure", "analysis", "outcome")]
            self._read_sentences(picked, _text(row))
            pairs[_text(_between(row, "<td>", "</a>"))] = picked
            if events := re.search(f"{COUNT} / ", _text(row)):
                self._put(("look", *picked, self.last_look(*picked), "Events"), events[1])
        for number, sheet in enumerate(markup.split('<article class="alert-page"')[1:], 1):
            self._read_alert(sheet.partition("</article>")[0], pairs, data["panels"][f"alert {number}"])
        changed = _between(markup, 'id="changes"', "</div>")
        for name, before, now in re.findall(f"(\\S+): events went from {COUNT} to {COUNT}", _text(changed)):
            last = self.last_look(*pairs[name])
            self._put(("look", *pairs[name], last - 1, "Events"), before)
            self._put(("look", *pairs[name], last, "Events"), now)
        self._read_tables(markup)
        for row, cells in enumerate(_rows(_between(markup, 'id="review-history"', "</table>"))):
            for name, count in zip(next(iter(_REVIEW.values())), cells[4:9], strict=True):
                self._put(("past review", *pairs[cells[0]], int(cells[2]), row, name), count)
            for count, name in re.findall(f"{COUNT} (?:with )?(disputed|insufficient)", cells[9]):
                self._put(("past review", *pairs[cells[0]], int(cells[2]), row, name), count)

    def last_look(self, *series):
        return max(key[4] for key in self.counts if key[:4] == ("look", *series))

    def _read_alert(self, sheet, pairs, items):
        picked = pairs[re.search(r"<h2>Alert[^:]*: (.+?) after", sheet)[1]]
        latest = "look", *picked, self.last_look(*picked)
        doses, events = re.search(f"Events / expected(?:, in {COUNT} doses)? {COUNT} /", _text(sheet)).groups("")
        self._put((*latest, "Doses"), doses)
        self._put((*latest, "Events"), events)
        if crossing := re.search(f"when it was raised {COUNT} /", _text(sheet)):
            self._put(("look", *picked, int(re.search(r"at look (\d+) of", sheet)[1]), "Events"), crossing[1])
        for site, _, events, *_ in _rows(_between(sheet, '<table class="members"', "</table>")):
            self._put(("site", *picked, site.partition(" (only to")[0], "Events"), events)
        self._read_sentences(picked, _text(sheet))
        self._read_panel(picked, items)

    def _read_tables(self, markup):
        cohort = None
        for table in re.findall("<summary>Attrition.*?</table>", markup, re.DOTALL):
            for step, (name, _, people, records) in enumerate(_rows(table)):
                cohort = name or cohort
                self._put(("attrition", cohort, step, "People"), people)
                self._put(("attrition", cohort, step, "Records"), records)
        for name, people, _, unknown, members in _rows(_between(markup, 'id="strata"', "</table>")):
            for column, text in (("People", people), ("Unknown", unknown), ("Members", members)):
                self._put(("stratum", name, column), text)
        for cohort, check, found, looked_at, _ in _rows(_between(markup, '<details id="record-checks"', "</table>")):
            self._put(("check", cohort, check, "Found"), found)
            self._put(("check", cohort, check, "Of"), looked_at)
        ids = {words: name.split()[0] for name, words in _rows(_between(markup, "The analyses in these", "</table>"))}
        for row in _rows(_between(markup, 'id="revisions"', "</table>")):
            if len(row) > 1:
                outcome, exposure, analysis, look, then, now, *_ = row
                self._put(("look", exposure, ids[analysis], outcome, int(look), "Events"), then)
                self._put(("look", exposure, ids[analysis], outcome, int(look), "Now"), now)

    def _read_panel(self, picked, items):
        items = [self._parts[number] for number in items]
        # A chart of subgroups repeats the table of looks, so the tables come first.
        for item in sorted(items, key=lambda item: "head" not in item):
            if "text" in item:
                self.unread += len(UNSEEN.findall(item["text"]))
                self._read_sentences(picked, item["text"])
            elif "head" in item:
                self._read_table(picked, item)
            elif "traces" in item:
                self._read_chart(picked, item)

    def _read_table(self, picked, item):
        rows = [dict(zip(self._parts[item["head"]], self._parts[row], strict=True)) for row in item["rows"]]
        self.unread += sum(len(UNSEEN.findall(cell)) for row in rows for cell in row.values())
        for caption, (kind, naming, columns) in _TABLES.items():
            for row in rows if item["caption"].startswith(caption) else ():
                names = [int(row[name]) if name == "Look" else row[name] for name in naming if name in row]
                if len(names) == 3:
                    names = [names[1], names[0], names[2]]
                for column in columns:
                    self._put((kind, *picked, *names, column), row[column])

    def _read_sentences(self, picked, text):
        for pattern, names in _REVIEW.items():
            for found in re.finditer(pattern, text):
                for name, count in zip(names, found.groups(), strict=True):
                    self._put(("review", *picked, name), count)
        days = r"days (\d+) to (\d+)"
        windows = re.findall(f"cluster is on {days}: {COUNT} of the", text)
        windows += [(*ends, count) for count, *ends in re.findall(f"the {COUNT} events on {days}", text)]
        for first, last, count in windows:
            self._put(("cluster", picked[0], picked[2], int(first), int(last)), count)

    def _read_chart(self, picked, item):
        layout = self._parts[item["layout"]]
        for label in layout["yaxis"].get("ticktext", ()) if "by age, sex" in layout["title"]["text"] else ():
            self.unread += len(UNSEEN.findall(html.unescape(label)))
            level, _, count = html.unescape(label).removesuffix(", uncorrected").removesuffix(")").partition(" (")
            whole = "look", *picked, self.last_look(*picked), "Events"
            self._put(whole if level == "All" else ("subgroup", *picked, level), count)
        for trace, middles, heights in (map(self._parts.__getitem__, numbers) for numbers in item["traces"]):
            if layout["title"]["text"].startswith("When the events"):
                self._read_bars(picked, trace, middles, heights)

    def _read_bars(self, picked, trace, middles, heights):
        """A bar is known by its middle day."""
        if masked := re.match(r"From 1 to (\d+)", trace["name"]):
            counts = [f"<{int(masked[1]) + 1}"] * len(middles)
        else:
            counts = [text.partition(": ")[2] for text in trace["hovertext"]]
        if "hidden" in counts:
            assert len(set(heights)) == 1, "the heights of hidden bars differ"
        elif not masked:
            assert counts == [f"{height:,}" for height in heights]
        for middle, count in zip(middles, counts, strict=True):
            self.unread += bool(UNSEEN.fullmatch(count))
            self._put(("bar", picked[0], picked[2], middle), count)

    def _read_scan(self, markup):
        days, doses = re.search(f"on {COUNT} people's days after {COUNT} doses", _text(markup)).groups()
        self._put(("scanned", "days"), days)
        self._put(("scanned", "doses"), doses)
        for name, first, last, count in re.findall(
            r"<summary>Concept (\d+) <span>days (\d+) to (\d+): (\S+) events", markup
        ):
            self._put(("window", int(name), int(first), int(last)), html.unescape(count))
        for story in re.findall('<div class="story">.*?</pre>', markup, re.DOTALL):
            concept = int(re.search(r"scan-(\d+)", story)[1])
            for first, last, count in re.findall(r"<title>Days (\d+) to (\d+): (.*?)</title>", story):
                self._put(("days", concept, int(first), int(last)), html.unescape(count))
            for code, count in _rows(story):
                self._put(("code", concept, int(re.search(r"\d+", code)[0])), count)
        for table in re.findall("<th>Concept</th>.*?</table>", markup, re.DOTALL):
            for name, window, count, *_ in _rows(table):
                ends = map(int, re.findall(r"\d+", window))
                self._put(("window", int(name.split()[1]), *ends), count)
