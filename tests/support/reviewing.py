"""What a reviewer does to a line list, with none of the package's code."""

import csv
import html
import re

import openpyxl


def read_sheet(path):
    """The rows as dicts. An empty cell is None."""
    if path.suffix == ".xlsx":
        head, *rows = openpyxl.load_workbook(path).active.values
    else:
        head, *rows = csv.reader(path.read_text().splitlines(keepends=True))
    return [{name: None if cell == "" else cell for name, cell in zip(head, row, strict=True)} for row in rows]


def save_sheet(path, rows):
    head = list(dict.fromkeys(name for row in rows for name in row))
    cells = [head, *([row.get(name) for name in head] for row in rows)]
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in cells:
            book.active.append(row)
        book.save(path)
    else:
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(cells)


def section(report, name):
    """The words of one section of a report."""
    part = re.search(rf'<section id="{name}">(.*?)</section>', report.read_text(), re.S)[1]
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", part)).split())
