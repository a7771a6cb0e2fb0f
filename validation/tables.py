"""`read_printed` on real published tables, where those are beside the checkout."""

import re
from collections import Counter
from pathlib import Path

import pandas as pd

import cmlekit as ck
from cmlekit.read.pages.cells import is_data, plain
from validation import designs
from validation.publish import publish

TABLES = designs.SHARED.parent / "tables"


def native(name: str) -> Path:
    return next(
        p for p in (TABLES / "labelled").glob(f"{name}.*") if p.suffix in (".xml", ".html", ".txt")
    )


def _words(text: object) -> list[str]:
    return re.findall(r"[^\W_]+|[<>≤≥]", "" if pd.isna(text) else plain(str(text)).casefold())


def _names(wanted: object, printed: str) -> bool:
    """The labels are abbreviated, and pasting can glue a footnote's letter to a word."""
    have = _words(printed)
    return all(word in have or any(each[:-1] == word for each in have) for word in _words(wanted))


def verdicts(frame: pd.DataFrame, expected: pd.DataFrame) -> list[str]:
    """For each labelled number: "right", "wrong", or "open" if it was left to a question."""
    found = []
    for want in expected.itertuples():
        label = f"{want.row_label} {'' if pd.isna(want.level) else want.level}"
        rows = frame[
            [
                _names(label, f"{v} {level}") and _names(want.column_label, c)
                for v, level, c in frame.iloc[:, :3].to_numpy()
            ]
        ]
        extra = [
            len(_words(f"{v} {level} {c}")) - 5 * (_words(level) == _words(want.level))
            for v, level, c in rows.iloc[:, :3].to_numpy()
        ]
        rows = rows[[size == min(extra) for size in extra]] if extra else rows
        own, tolerance = (
            rows[rows["statistic"] == want.statistic],
            6e-4 if want.statistic == "proportion" else 1e-5,
        )
        tolerance = (
            0.005 if pd.isna(want.denominator_n) and want.statistic == "proportion" else tolerance
        )
        close = own[(own["value"] - want.value).abs() < tolerance]
        miscounted = (
            close["n"].notna().all()
            and pd.notna(want.denominator_n)
            and (close["n"] != want.denominator_n).all()
        )
        if len(close):
            found.append("wrong" if miscounted else "right")
        else:
            found.append(
                "open" if own.empty and (rows.empty or rows["statistic"].isna().any()) else "wrong"
            )
    return found


def labelled(pasted: bool) -> dict[str, list[str]]:
    found = {}
    for path in sorted((TABLES / "labelled").glob("*.expected.csv")):
        name = path.name.split(".")[0]
        source = path.with_name(f"{name}.tsv").read_text("utf-8") if pasted else native(name)
        found[name] = verdicts(
            ck.read_printed(source).to_frame(), pd.read_csv(path, dtype={"level": str})
        )
    return found


def conflicts(name: str) -> list[tuple]:
    """Numbers that the pasted form gives and the native form gives otherwise."""
    pasted = (TABLES / "labelled" / f"{name}.tsv").read_text("utf-8")
    sides = []
    for source in (native(name), pasted):
        frame, values = ck.read_printed(source).to_frame().dropna(subset="statistic"), {}
        for variable, level, column, statistic, value, _ in frame.to_numpy():
            key = (
                "".join(_words(level or variable)),
                "".join(_words(column.rpartition(" / ")[2])),
                statistic,
            )
            values.setdefault(key, set()).add(round(value, 9))
        sides.append(values)
    return [(name, key, own) for key, own in sides[1].items() if not own <= sides[0].get(key, own)]


def cells_read(path: Path) -> tuple[int, int]:
    """Of the body's numeric cells outside the tests' columns: how many were taken in, and all."""
    try:
        table = ck.read_printed(path)
    except ck.CMLEError:  # refused whole, so none of its numbers was read
        cells = re.findall(r"<td.*?</td>", path.read_text("utf-8"), re.DOTALL)
        return 0, sum(is_data(re.sub(r"<.*?>", "", cell)) for cell in cells)
    found, counts = table._found, Counter[bool]()
    asked = {(q.line, q.column) for q in found.questions}
    taken = {(n.line, n.column) for n in found.numbers} - asked | set(found.references)
    for line in found.lines:
        for index, text in line.texts.items():
            if is_data(text) or re.search(r"\d", text):
                sized = index in line.cells and not line.cells[index].first and line.cells[index].n
                counts[bool((line, index) in taken or line in found.ignored or sized)] += 1
    return counts[True], counts.total()


def main() -> None:
    if not TABLES.exists():
        return
    rows = []
    for label, pasted in (("native files", False), ("pasted text", True)):
        counts = Counter(verdict for each in labelled(pasted).values() for verdict in each)
        rows.append(
            (
                f"Labelled numbers, {label}",
                counts.total(),
                f"{100 * counts['right'] / counts.total():.1f}",
                counts["open"],
                counts["wrong"],
            )
        )
    read, total = (
        sum(each) for each in zip(*map(cells_read, (TABLES / "more").glob("*.xml")), strict=True)
    )
    rows.append(
        (
            "Numeric cells of 96 unlabelled tables",
            total,
            f"{100 * read / total:.1f}",
            total - read,
            "not known",
        )
    )
    publish("printed", pd.DataFrame(rows, columns=["", "count", "read (%)", "left open", "wrong"]))


if __name__ == "__main__":
    main()
