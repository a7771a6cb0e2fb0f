"""The box in which a table is pasted, and its open questions answered."""

import io
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any

import ipywidgets as widgets
import pandas as pd

from cmlekit.aggregate import AggregateData
from cmlekit.describe.matching.request import OpenQuestions
from cmlekit.errors import CMLEError
from cmlekit.read.numbers import parse_number
from cmlekit.wide import read_wide
from cmlekit.widget import views

SKIP, EVERYONE = "(skip)", "(everyone)"


class PasteBox(widgets.VBox):
    """`on_read` gets the summaries, and the call that reads them."""

    def __init__(self, data: pd.DataFrame, on_read: Callable[[AggregateData, str], None]) -> None:
        self._data, self._on_read = data, on_read
        self._text = widgets.Textarea(
            placeholder="Paste a table from a paper here", rows=5, layout={"width": "98%"}
        )
        self._answers: dict[tuple[str, str | None], Any] = {}
        self._status, self._questions = widgets.HTML(), widgets.VBox()
        button = widgets.Button(description="Read the table")
        button.on_click(self._read)
        self._text.observe(self._forget, "value")
        super().__init__([self._text, self._status, self._questions, button])

    def _forget(self, _: object) -> None:
        self._answers, self._questions.children, self._status.value = {}, (), ""

    def _arguments(self) -> dict[str, Any]:
        arguments: dict[str, Any] = {}
        for (argument, key), control in self._answers.items():
            if not (text := control.value.strip()):
                continue
            value: Any = {SKIP: None, EVERYONE: ""}.get(text, text)
            if argument in ("n", "scale"):
                value = parse_number(text) or text
            if key is None:
                arguments[argument] = value
            else:
                arguments.setdefault(argument, {})[key] = value
        return arguments

    def _read(self, _: object) -> None:
        # With its line break the text cannot be taken for the name of a file.
        text, arguments = self._text.value.rstrip("\n") + "\n", self._arguments()
        try:
            with redirect_stdout(io.StringIO()) as understood:
                table = read_wide(text, data=self._data, **arguments)
        except OpenQuestions as open_:
            self._status.value = "".join(views.message("warn", each) for each in open_.questions)
            self._ask(open_.fill)
        except CMLEError as error:
            self._status.value = views.message("fail", str(error))
        else:
            said = views.message("ok", "Check what each row and column was taken to be.")
            self._status.value = said + views.code(understood.getvalue())
            given = "".join(f", {name}={value!r}" for name, value in arguments.items())
            self._on_read(table, f"ck.read_wide({text!r}, data=data{given})")

    def _ask(self, fill: dict[str, Any]) -> None:
        if "groups" in fill:  # naming the column behind the groups may settle them all
            fill = {"by": "<the column behind the groups>"} | fill
        for argument, wanted in fill.items():
            for key, value in wanted.items() if isinstance(wanted, dict) else [(None, wanted)]:
                if (argument, key) not in self._answers:
                    control = self._answers[argument, key] = self._control(argument, value)
                    views.relabel(control, argument if key is None else f"{argument}: {key}")
        self._questions.children = list(self._answers.values())

    def _control(self, argument: str, value: Any) -> Any:
        """A safe answer is filled in. One that only the user knows is left empty."""
        unknown = isinstance(value, str) and value.startswith("<")
        options = [each for each in value[1:-1].split(" or ") if " " not in each] if unknown else []
        if argument in ("variables", "by", "outcome"):
            options = [*map(str, self._data.columns), *[SKIP] * (argument == "variables")]
        elif argument == "groups":
            options = [EVERYONE, SKIP]
        return widgets.Combobox(
            value="" if unknown else SKIP if value is None else str(value) or EVERYONE,
            placeholder=value[1:-1] if unknown else "",
            options=options,
            style={"description_width": "initial"},
            layout={"width": "98%"},
        )
