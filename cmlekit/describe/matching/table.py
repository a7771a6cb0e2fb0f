"""A printed table's numbers, groups and rows, joined into summaries."""

import math
from collections.abc import Mapping

import numpy as np

from cmlekit.describe.grammar import format_name, parse_condition
from cmlekit.describe.matching import models
from cmlekit.describe.matching.groups import Subgroup, subgroups
from cmlekit.describe.matching.names import Lookup
from cmlekit.describe.matching.request import Request, choose
from cmlekit.describe.matching.rows import Rows, answer_from_data, as_subject
from cmlekit.describe.observed import statistic_of
from cmlekit.describe.printed.found import Answers, Found, Number, Question
from cmlekit.describe.printed.lines import Line
from cmlekit.describe.printed.parts import read_page
from cmlekit.describe.summary import Summary, check_count, check_summary
from cmlekit.describe.units import other_units
from cmlekit.errors import CMLEError, Unlike, listing, suggest
from cmlekit.read.pages.page import Page


class Matcher:
    """`understood` lists what each label was taken to mean, with their figure and ours."""

    def __init__(self, page: Page, request: Request) -> None:
        self.request, self.columns = request, request.columns
        self.understood: list[list[str]] = []
        self._from_data: dict[str, dict[str, str]] = {}
        self.found = self._read(page)
        for _ in range(2):  # an answer can open the next question
            if not self._answer_what_we_can():
                break
            self.found = self._read(page)
        self.groups = subgroups(self.found, request)

    def _read(self, page: Page) -> Found:
        request, n = self.request, self.request.given["n"]

        def for_row(line: Line) -> dict[str, str]:
            return self._from_data.get(line.shown, {}) | request.for_row(line)

        def is_real(line: Line) -> bool:
            return isinstance(request.entries(line)[0], str)

        answers = Answers(
            for_row,
            request.for_table,
            is_real,
            float(n) if n and n < math.inf else None,
            request.given["groups"] is not None,
        )
        found, self.notes = read_page(page, answers, request.given["decimal"])
        check_count(len(found.numbers) // 2)
        self.rows = Rows(found, request)
        return found

    def _answer_what_we_can(self) -> bool:
        answers: dict[tuple[str, str], set[str | None]] = {}
        for question in self.found.questions:
            if question.line is None or not question.choices:
                continue
            answer = self.columns and answer_from_data(
                question, self.found, self.rows, self.columns
            )
            cells = question.line.cells.values()
            # A lone number with decimals is a mean, as in the tables that only give means.
            if not answer and question.argument == "statistic" and "count" in question.choices:
                is_level = question.line.parent and question.line.name and not question.line.hints
                answer = (
                    None if is_level or all(c.first and c.first.whole for c in cells) else "mean"
                )
            answers.setdefault((question.line.shown, question.argument), set()).add(answer or None)
        settled = {
            key: min(filter(None, own)) for key, own in answers.items() if len(own - {None}) == 1
        }
        # A table prints all its spreads alike, so the rows that our data settles speak for the
        # rest.
        spreads = {answer for (_, argument), answer in settled.items() if argument == "spread"} - {
            "percent"
        }
        for question in self.found.questions if len(spreads) == 1 else ():
            if (
                question.line
                and question.choices == ("sd", "se")
                and not question.line.cells[question.column or 0].unsure
            ):
                settled.setdefault((question.line.shown, "spread"), min(spreads))
        for (label, argument), answer in settled.items():
            self._from_data.setdefault(label, {})[argument] = answer
        return bool(settled)

    def summaries(self) -> list[Summary]:
        found, request = self.found, self.request
        self._check_arguments()
        like = Summary(request.given["study"], self._study_size(), "", "", "")
        made = [
            s for index, group in self.groups.items() for s in self._share_of(index, group, like)
        ]
        self.understood += [
            [f"column {part.name}", "ignored"] for part in found.passed if part.name
        ]
        by_line: dict[Line, list[Summary]] = {line: [] for line in found.lines if line.texts}
        for index, group in self.groups.items():
            if found.columns[index].scale:
                own = like._replace(form=group.form, subgroup=parse_condition(group.condition))
                for line, summary in models.coefficients(found, index, own, self.rows, self.notes):
                    by_line[line].append(summary)
        place = {line: index for index, line in enumerate(found.lines)}
        for number in sorted(found.numbers, key=lambda each: (place[each.line], each.column)):
            if number.column in self.groups and not found.columns[number.column].scale:
                self._add(number, like, by_line)
        for question in found.questions:
            self._ask(question)
        for line in found.lines:
            request.entries(line), request.for_row(line)
        for line, own_summaries in by_line.items():
            self._show(line, own_summaries)
        request.require_settled()
        made += [summary for own_summaries in by_line.values() for summary in own_summaries]
        if not any(by_line.values()):
            skipped = listing([repr(line.shown) for line in by_line], 8)
            raise CMLEError(
                f"No row of the table matches a column of the data: {skipped}. Say which is which, "
                f"as in variables={{'Age, years': 'age'}}."
                if self.columns and found.numbers
                else "Found no numbers in the table. Check its layout against the docs."
            )
        return _once_each(made)

    def _check_arguments(self) -> None:
        given, fitted = self.request.given, [c for c in self.found.columns if c.scale]
        for argument in ("outcome", "model"):
            if given[argument] is not None and not fitted:
                raise CMLEError(
                    f"{argument}= is for a regression table, and this has no column of "
                    "coefficients or ratios. For groups, use by=."
                )
        if isinstance(given["model"], Mapping):
            lookup = Lookup("model", given["model"])
            for column in fitted:
                lookup.get(column.heading, column.name)
            lookup.require_all_used()
        for kind in (
            given["model"].values() if isinstance(given["model"], Mapping) else [given["model"]]
        ):
            if kind not in (None, "adjusted", "unadjusted") and "~" not in str(kind):
                raise CMLEError(f"model is 'adjusted', 'unadjusted' or a formula, not {kind!r}.")
        outcome = given["outcome"]
        if (
            self.columns
            and isinstance(outcome, str)
            and "(" not in outcome
            and outcome.strip("`") not in self.columns.data
        ):
            raise CMLEError(
                f"The data has no column {outcome!r}, which outcome= names. "
                f"{suggest(outcome, self.columns.data.columns)}"
            )

    def _study_size(self) -> float:
        n, columns = self.request.given["n"], self.found.columns
        if "groups" in self.request.fill and (n or self.found.total):
            self.tabled = None
            return float(n or self.found.total or 0)
        overall = [
            columns[i].size or 0.0
            for i, g in self.groups.items()
            if not g.condition and columns[i].size
        ]
        self.tabled, source = max(overall) if overall else None, "from the table"
        sizes = {
            g.condition: columns[i].size
            for i, g in self.groups.items()
            if g.condition and not columns[i].scale
        }
        skipped = any(
            c.size for i, c in enumerate(columns) if i not in self.groups and not c.everyone
        )
        if self.tabled is None and len(sizes) > 1 and all(sizes.values()) and not skipped:
            conditions = [parse_condition(subgroup.replace("{}", "x")) for subgroup in sizes]
            if len({frozenset(c.variable for c in condition) for condition in conditions}) == 1:
                self.tabled, source = sum(filter(None, sizes.values())), "the sum of the groups"
        if (
            self.tabled is None
            and not n
            and len(self.notes.sizes) == 1
            and not any(c.size and c.size > min(self.notes.sizes) for c in columns)
        ):
            self.tabled = min(self.notes.sizes)
        if n and not overall:
            self.tabled = n
        size = n or self.tabled
        if size is None:
            self.request.ask(
                "The table does not give the study's whole size. Pass it as n=.",
                "n",
                choose("its size"),
            )
        self.understood.append(["study size", f"{size or 0:.10g}, {'as given' if n else source}"])
        return float(size or math.inf)

    def _share_of(self, index: int, group: Subgroup, like: Summary) -> list[Summary]:
        """A group's size is a summary too."""
        column, made = self.found.columns[index], []
        meaning = f"{group.variable} where " * bool(group.variable) + (
            group.condition or "everyone"
        )
        if (
            group.condition
            and column.size
            and self.tabled
            and self.tabled < math.inf
            and "{}" not in group.condition
            and not column.scale
        ):
            subject = as_subject(group.condition, True)[0]
            made.append(
                like._replace(
                    form=group.form,
                    statistic="proportion",
                    variable=subject,
                    value=column.size / self.tabled,
                )
            )
            check_summary(made[0])
            meaning += f", which is {made[0].value:.1%} of the study"
        self.understood.append([f"column {column.heading}".strip(), meaning, *self._beside(made)])
        return made

    def _subject(self, number: Number) -> str | None:
        line = number.line
        if self.rows.skipped(line):
            return None
        if number.statistic in ("proportion", "count") or (
            number.statistic == "se" and self._is_share(line)
        ):
            levels = tuple(
                n.level for n in self.found.numbers if n.line is line and n.column == number.column
            )
            return self.rows.counted(line, number.level, levels)
        return self.rows.measured(line)

    def _is_share(self, line: Line) -> bool:
        return any(n.line is line and n.statistic == "proportion" for n in self.found.numbers)

    def _add(self, number: Number, like: Summary, by_line: dict[Line, list[Summary]]) -> None:
        line, group, subject = number.line, self.groups[number.column], self._subject(number)
        if number.statistic is None or (subject is None and not (group.variable and not line.name)):
            return
        if not (subject or group.variable):
            raise CMLEError(
                "A row has numbers and no label. Give it one, or name the column's variable in "
                "groups."
            )
        condition = group.condition.replace("{}", format_name(subject or ""))
        variable, is_event = as_subject(
            group.variable or subject or "", number.statistic in ("mean", "proportion", "se")
        )
        statistic = "proportion" if is_event and number.statistic == "mean" else number.statistic
        value, decimals = number.shown or (number.value, number.decimals)
        factor = self.request.scale.get(variable, default=1)
        if (
            isinstance(factor, bool)
            or not isinstance(factor, int | float)
            or not 1e-9 <= factor <= 1e9
        ):
            raise CMLEError(f"scale must give {variable!r} a positive factor, not {factor!r}.")
        if factor != 1 and statistic != "proportion":
            value = float(f"{value * factor:.15g}")
            decimals = (
                decimals if decimals is None else decimals - math.ceil(math.log10(factor) - 1e-9)
            )
        size = self.found.columns[number.column].size or (self.tabled if not condition else None)
        fewer = number.n and number.n < (size or (like.n if not condition else 0))
        summary = like._replace(
            form=group.form,
            statistic=statistic,
            variable=variable,
            subgroup=parse_condition(condition),
            value=value,
            decimals=decimals,
            subgroup_n=min(number.n or 0, like.n) if fewer else None,
        )
        if statistic == "se":
            return self._attach_error(summary, line, by_line)
        try:
            check_summary(summary)
        except CMLEError as error:
            return self.request.ask(f"Row {line.shown!r}: {error}", "variables", None, line.shown)
        if not self._repeats_a_group(summary):
            by_line[line].append(summary)
            self._check_units(summary)
        return None

    def _repeats_a_group(self, summary: Summary) -> bool:
        """The grouping variable's own row, which is 0% or 100% in each group."""
        within = {comparison.variable for comparison in summary.subgroup}
        return (
            bool(self.columns)
            and summary.statistic == "proportion"
            and summary.value in (0, 1)
            and set(summary._replace(subgroup=()).variables) <= within
        )

    def _attach_error(self, error: Summary, line: Line, by_line: dict[Line, list[Summary]]) -> None:
        for own in [
            by_line[line],
            *(
                by_line[each]
                for each in (line.parent.children if line.parent else ())
                if each in by_line
            ),
        ]:
            for index, summary in enumerate(own):
                if (summary.variable, summary.subgroup) == (
                    error.variable,
                    error.subgroup,
                ) and summary.statistic in ("mean", "median", "proportion"):
                    own[index] = summary._replace(se=error.value or None)
                    return

    def _ours(self, summary: Summary) -> np.ndarray | None:
        if self.columns is None or summary.model:
            return None
        for name in summary.variables:
            if name not in self.columns.data:
                raise CMLEError(
                    f"The data has no column {name!r}. {suggest(name, self.columns.data.columns)}"
                )
        try:
            return self.columns.rows.members(summary)
        except Unlike:
            return None

    def _check_units(self, summary: Summary) -> None:
        ours, name = self._ours(summary), summary.variable
        if (
            ours is None
            or self.columns is None
            or summary.statistic not in ("mean", "median")
            or self.request.scale.get(name) is not ...
        ):
            return
        everyone, found = (
            self.columns.rows.known(name),
            other_units(self.columns.rows, summary, ours),
        )
        apart = (
            abs(summary.value - everyone.mean()) > 3 * everyone.std() > 0 and not summary.subgroup
        ) or not everyone.min() <= summary.value <= everyone.max()
        if (found or apart) and name not in self.request.fill.get("scale", {}):
            reason = (
                found.reason if found else f"{summary.value:g} against our {everyone.mean():.3g}"
            )
            text = (
                f"The {summary} is {reason}. Give the factor from its units to ours, or 1 if "
                f"they are the same."
            )
            self.request.ask(text, "scale", choose("a factor"), name)

    def _ask(self, question: Question) -> None:
        line, index = question.line, question.column
        if line is None or index is None:
            if question.argument == "groups" and self.request.given["groups"] is None:
                self.request.open[question.text] = None
            return
        if index not in self.groups or self.rows.skipped(line):
            return
        if self.found.columns[index].scale or (self.columns and not question.choices):
            # The rest of the table stands without it, and it is listed.
            if self.columns:
                self.understood.append(
                    [line.shown, f"skipped in one column: {question.text.rpartition(': ')[2]}"]
                )
                return
        elif self.columns and not (self.rows.measured(line) or self.rows.counted(line)):
            return
        key = line.shown if line.parent else line.label
        if question.choices:
            self.request.ask(
                f"{question.text} Answer with {question.argument}=.",
                question.argument,
                choose(*question.choices),
                key,
            )
        else:
            self.request.ask(
                f"{question.text} Correct it, or skip the row.", "variables", None, key
            )

    def _beside(self, summaries: list[Summary]) -> list[str]:
        if self.columns is None or not summaries:
            return []
        ours = [
            None if (values := self._ours(s)) is None else statistic_of(s, values)
            for s in summaries
        ]
        return [
            ", ".join(
                "" if v is None else f"{v:.3g}" if abs(v) < 1000 else f"{v:.0f}" for v in each
            ).strip(", ")
            for each in ([s.value for s in summaries], ours)
        ]

    def _show(self, line: Line, summaries: list[Summary]) -> None:
        if not summaries:
            unmatched = (
                self.columns and line not in self.found.ignored and not self.rows.skipped(line)
            )
            reference = any(each is line for each, _ in self.found.references)
            if line.has_numbers or reference or (line.texts and not line.children):
                self.understood.append(
                    [
                        line.shown,
                        "the reference"
                        if reference
                        else "skipped: no safe match"
                        if unmatched
                        else "ignored",
                    ]
                )
            return
        taken: dict[str, list[Summary]] = {}
        for summary in summaries:
            within = f" in {summary.model}" * bool(summary.model)
            taken.setdefault(
                f"{summary.statistic}{' with se' * bool(summary.se)} of {summary.variable}{within}",
                [],
            ).append(summary)
        if self.columns is None:
            return self.understood.append([line.shown, listing(list(taken), 8)])
        for position, (text, own) in enumerate(taken.items()):
            self.understood.append([line.shown * (not position), text, *self._beside(own)])
        return None


def _once_each(summaries: list[Summary]) -> list[Summary]:
    """A number that the table gives twice, as a group's size and as a row, is kept once."""
    kept: dict[object, Summary] = {}
    for summary in summaries:
        key = summary.form, summary.key
        first = kept.setdefault(key, summary)
        if abs(first.value - summary.value) > first.rounding + summary.rounding + 1e-12:
            kept[key, summary.value] = summary
    return list(kept.values())
