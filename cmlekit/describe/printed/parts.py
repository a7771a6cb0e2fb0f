"""A page, read part by part where a second header divides it."""

import copy

from cmlekit.describe.printed import words
from cmlekit.describe.printed.columns import read_columns
from cmlekit.describe.printed.found import Answers, Found, Question
from cmlekit.describe.printed.lines import read_lines
from cmlekit.describe.printed.margins import is_header, label_columns, trim
from cmlekit.describe.printed.notes import Notes
from cmlekit.describe.printed.reader import Reader
from cmlekit.errors import CMLEError, require_choice
from cmlekit.read.numbers import Mark
from cmlekit.read.pages.cells import decimal_mark, is_data
from cmlekit.read.pages.page import Box, Page


def read_page(page: Page, answers: Answers, decimal: Mark | None = None) -> tuple[Found, Notes]:
    page = copy.copy(page)
    trim(page)
    head, body = page.rows[: page.header_rows], page.rows[page.header_rows :]
    if not body:
        raise CMLEError(
            "Found no table with a header and a row of numbers. Separate its columns with tabs, "
            "with | as in Markdown, or with two or more spaces."
        )
    side = label_columns(page)
    notes = Notes(page, side[-1] + 1)
    mark = decimal or decimal_mark(cell.text for row in body for cell in row[side[-1] + 1 :])
    require_choice("decimal", mark, ".,")
    whole = Found([], [], [])
    # A second header in mid-table starts a table of its own, about the same groups or others.
    starts = [i for i in range(1, len(body) - 1) if _is_second_header(body[i], side)]
    for start, end in zip([-1, *starts], [*starts, len(body)], strict=True):
        if not (rows := body[start + 1 : end]):
            continue
        again = [body[start]] if start >= 0 else []
        if again and not any(
            words.split_hints(words.split_size(c.text)[0])[0] for c in body[start][side[-1] + 1 :]
        ):
            named = [[c._replace(text=_without_hints(c.text)) for c in row] for row in head]
            again = [*named, [c._replace(span="") if c.span == "up" else c for c in body[start]]]
        doubtful = {i - page.header_rows - start - 1 for i in page.doubtful}
        found = Found(*read_columns(again or head, rows, side), read_lines(rows, side, doubtful))
        for column in found.columns:
            known = next((c for c in whole.columns if c.name == column.name), None)
            column.size = column.size or (known.size if known else None)
        Reader(found, notes, answers, mark).read()
        _merge(whole, found)
    if page.headless and not answers.names_columns:
        whole.numbers, whole.questions = [], []
        text = "The header could not be laid over the columns, as its spans were lost in pasting."
        whole.questions.insert(
            0, Question(None, None, f"{text} Give the page's HTML, or name each column.", "groups")
        )
    return whole, notes


def _without_hints(text: str) -> str:
    name, size = words.split_size(text)
    return words.split_hints(name)[0] + (f" (n = {size:.10g})" if size else "")


def _is_second_header(row: list[Box], side: list[int]) -> bool:
    own = [cell.text for cell in row[side[-1] + 1 :] if cell.text and not cell.span]
    stated = [
        words.split_hints(text)[1] or (words.split_size(text)[1] and words.split_size(text)[0][1:])
        for text in own
    ]
    return (
        bool(own)
        and any(stated)
        and not any(map(is_data, own))
        and is_header([Box(), *row[side[-1] + 1 :]], [])
    )


def _merge(whole: Found, part: Found) -> None:
    places = []
    for column in part.columns:
        same = (
            i
            for i, c in enumerate(whole.columns)
            if (c.name, c.scale, c.size or column.size) == (column.name, column.scale, column.size)
            and i not in places
        )
        places.append(next(same, len(whole.columns)))
        whole.columns += [column] * (places[-1] == len(whole.columns))
    for line in part.lines:
        line.cells = {places[i]: cell for i, cell in line.cells.items()}
        line.texts = {places[i]: text for i, text in line.texts.items()}
    whole.numbers += [n._replace(column=places[n.column]) for n in part.numbers]
    whole.questions += [
        q._replace(column=None if q.column is None else places[q.column]) for q in part.questions
    ]
    whole.references += [(line, places[index]) for line, index in part.references]
    whole.passed, whole.lines, whole.ignored = (
        whole.passed or part.passed,
        whole.lines + part.lines,
        whole.ignored + part.ignored,
    )
