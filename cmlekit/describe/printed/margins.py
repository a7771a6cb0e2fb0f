"""A page's margins: its title and notes, its header rows, and its columns of labels."""

import re

from cmlekit.describe.printed import words
from cmlekit.read.pages.cells import is_blank, is_data, is_probability, plain
from cmlekit.read.pages.page import Box, Page

_LEVELS = re.compile(r"levels?|categor(y|ies)|statistics?|items?")


def trim(page: Page) -> None:
    """Moves titles and notes out of the grid, drops empty columns, and finds the header's end."""
    kept = [i for i, row in enumerate(page.rows) if any(cell.text for cell in row)]
    used = [
        i
        for i, column in enumerate(zip(*page.rows, strict=True))
        if any(c.text and c.span != "left" for c in column)
    ]
    rows = {i: [page.rows[i][j] for j in used] for i in kept}
    filled = [i for i in kept if any(cell.text and cell.span != "left" for cell in rows[i][1:])]
    if not filled:
        page.rows = []
        return
    page.caption = " ".join(
        [page.caption, *(rows[i][0].text for i in kept if i < filled[0])]
    ).strip()
    page.notes = [rows[i][0].text for i in kept if i > filled[-1]] + page.notes
    kept = [i for i in kept if filled[0] <= i <= filled[-1]]
    page.doubtful = {kept.index(i) for i in page.doubtful if i in kept}
    top = sum(i < page.header_rows for i in kept)
    page.rows = [rows[i] for i in kept]
    numbers = [
        any(
            is_data(c.text)
            and not c.text.isdecimal()
            and c.text[0] not in "(["
            and not re.search("[nN] ?=|-", c.text)
            for c in row[1:]
        )
        for row in page.rows
    ]
    top = min(
        top,
        next(
            (
                i
                for i in range(1, top)
                if numbers[i] and page.rows[i][0].text and not page.rows[i][0].span
            ),
            top,
        ),
    )
    if top > 1 and _starts_a_section(page.rows[top - 1]):
        top -= 1
    top = top or (not page.headless and not (numbers[0] and page.rows[0][0].text))
    while 0 < top < len(page.rows) and is_header(page.rows[top], page.rows[top - 1]):
        top += 1
    page.header_rows = int(top)


def _starts_a_section(row: list[Box]) -> bool:
    """Two labels, and nothing beside them."""
    if len(row) < 3 or any(cell.text for cell in row[2:]) or any(cell.span for cell in row[:2]):
        return False
    name, size = words.split_size(row[1].text)
    return bool(row[0].text and name) and not size and not words.split_hints(name)[1]


def is_header(row: list[Box], above: list[Box]) -> bool:
    texts = [
        plain(c.text)
        for c in row[1:]
        if c.span != "left" and not is_blank(c.text) and not is_probability(c.text)
    ]
    texts = [
        text
        for text in texts
        if not re.fullmatch(r"ref\w*\.?|\(?ref\w*\.?\)?", text, re.IGNORECASE)
    ]
    if any(re.match("(Grouped|Stratified) by ", cell.text) for cell in above):
        return True
    if (
        row[0].text
        and not row[0].span
        and any(is_probability(c.text) or re.match(r"[\d⟦⟧/.]+ ?±", c.text) for c in row[1:])
    ):
        return False
    if len(texts) == 1 and row[0].text and not row[0].span and row[1].text and len(row) > 2:
        return False  # a level with nothing beside it
    numbered = not row[0].text and all(re.fullmatch(r"\(\d\d?\)", text) for text in texts)
    if texts and (numbered or not any(map(is_data, texts))):
        return True
    named = (
        w.fullmatch(t.casefold())
        for t in texts[1:]
        for w in (words.EVERYONE, words.PVALUE, words.MISSING)
    )
    return any(named) and not has_brackets([text for text in texts if is_data(text)])


def label_columns(page: Page) -> list[int]:
    """The first, and up to two more of levels."""
    head, body = page.rows[: page.header_rows], page.rows[page.header_rows :]
    found = [0]
    for position in range(1, min(4, len(page.rows[0]) - 1)):
        titles = [
            plain(row[position].text).casefold()
            for row in head
            if row[position].span != "left" and row[position].text
        ]
        own = [
            row[position]
            for row in body
            if not row[position].span and not is_blank(row[position].text)
        ]
        worded = sum(not is_data(c.text) and not is_probability(c.text) for c in own) > len(own) / 2
        worded = worded and sum(is_data(c.text) and has_brackets([c.text]) for c in own) < 2
        worded = worded and not all(
            re.match(r"\(?ref", c.text, re.IGNORECASE) for c in own if not is_data(c.text)
        )
        unnamed = (
            head
            and not titles
            and not any(re.search(r"[(\[±.]", c.text) and is_data(c.text) for c in own)
        )
        if (titles and _LEVELS.fullmatch(titles[-1])) or (
            position == found[-1] + 1 and (worded or unnamed)
        ):
            found.append(position)
    return found


def has_brackets(cells: list[str]) -> bool:
    return sum(bool(re.search(r"[(\[±]", cell)) for cell in cells) > len(cells) / 2
