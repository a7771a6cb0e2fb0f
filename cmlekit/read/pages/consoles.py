"""What R's summary(), Stata and stargazer print, cut down to the table."""

import re

from cmlekit.read.pages import aligned
from cmlekit.read.pages.page import Box, Page, box

_QUANTILES = {"Mean": "Mean", "Median": "Median", "1st Qu.": "Q1", "3rd Qu.": "Q3"}


def console_page(lines: list[str]) -> Page | None:
    lines = [re.sub(r"^#[#>] ?", "", line).expandtabs() for line in lines]
    text = "\n".join(lines)
    if re.search(r"1st Qu\.\s*:", text):
        return _data_frame_summary(lines)
    header = re.compile(r"\s*(Estimate +Std\. Error|coef +exp\(coef\))")
    if top := next((i + 1 for i, line in enumerate(lines) if header.match(line)), None):
        return _model_summary(lines, top - 1, text)
    if top := next(
        (i for i, line in enumerate(lines) if re.fullmatch(r"\s*-{3,}\+-{10,}\s*", line)), None
    ):
        return _stata(lines, top, text)
    return None


def _model_summary(lines: list[str], top: int, text: str) -> Page:
    ends = (
        i for i in range(top + 1, len(lines)) if not lines[i].strip() or lines[i].startswith("---")
    )
    header = re.findall(r"Std\. Error|[tz] value|robust se|\S+", lines[top])
    rows = [[Box(), *map(Box, header)]]
    for line in lines[top + 1 : next(ends, len(lines))]:
        words = re.sub(r"< +", "<", line.rstrip(" *.")).split()
        rows.append([box(" ".join(words[: -len(header)])), *map(Box, words[-len(header) :])])
    notes = [f"Dependent variable: {m[1]}" for m in re.finditer(r"formula = (.*?) ~", text)]
    freedom = re.search(r"(Null deviance:.*|standard error:.*) on (\d+) +degrees", text)
    if freedom:
        notes.append(f"n = {int(freedom[2]) + (1 if freedom[1][0] == 'N' else len(rows) - 1)}")
    notes += re.findall(r"\bn= \d+", text)
    return Page(rows, "Multivariable regression", notes, header_rows=1)


def _stata(lines: list[str], rule: int, text: str) -> Page:
    """The last block with a rule is the table; an analysis of variance may come before it."""
    tops = [
        i
        for i in range(rule, len(lines))
        if "+--" in lines[i] and re.search(r"Std\. ?(err|dev)", lines[i - 1], re.IGNORECASE)
    ]
    top = tops[0] if tops else rule
    outcome, _, titles = lines[top - 1].partition("|")
    header = re.findall(
        r"Std\. ?\w+\.?|(?:Odds|Haz\.) ratio|\S*\d+% conf\.|\S+", titles, re.IGNORECASE
    )
    header = [
        {"conf.": "Lower", "rval]": "Upper"}.get(title.lower()[-5:], title) for title in header
    ]
    rows, nested = [[Box(), *map(Box, header)]], False
    for line in lines[top + 1 :]:
        label, bar, rest = line.partition("|")
        if not bar and "+--" not in line:
            break
        values = [] if "(base)" in rest or "(omitted)" in rest else rest.split()
        nested = bool(label.strip()) and nested
        if bar and label.strip():
            rows.append(
                [Box(label.strip(), nested), *map(Box, ["Ref"] if "(base)" in rest else values)]
            )
            nested = nested or not rest.strip()
    fitted = not re.search("Mean", titles)
    notes = [f"n = {n}" for n in re.findall(r"Number of obs\s*=\s*([\d,]+)", text)]
    notes += [f"Dependent variable: {outcome.strip()}"] * fitted
    return Page(rows, "Multivariable regression" * fitted, notes, header_rows=1)


def _data_frame_summary(lines: list[str]) -> Page:
    """Each variable is a narrow column of `name : value` pairs, and they wrap in blocks."""
    rows = [[Box(), Box("Overall")]]
    starts = [i for i, line in enumerate(lines) if line.strip() and ":" not in line]
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=False):
        names = [aligned.Word(m[0], *m.span()) for m in re.finditer(r"\S+(?: \S+)*", lines[start])]
        found: dict[aligned.Word, list[list[Box]]] = {name: [] for name in names}
        for line in lines[start + 1 : end]:
            for pair in re.finditer(r"(\S[^:]{0,40}?) *: *(\S+)", line):
                owner = min(names, key=lambda name: abs(name.start + name.end - sum(pair.span())))
                label = "Missing" if pair[1] == "NA's" else _QUANTILES.get(pair[1], f"{pair[1]}, n")
                if pair[1] not in ("Min.", "Max.", "Length", "Class", "Mode"):
                    found[owner].append([Box(label, 1), Box(pair[2])])
        for name, own in found.items():
            counts = [row[1].text for row in own if row[0].text.endswith(", n")]
            size = sum(int(count[:15]) for count in counts if count.isdecimal())
            rows += [[Box(name.text), Box(f"n = {size}" if size else "")], *own]
    return Page(rows, header_rows=1)
