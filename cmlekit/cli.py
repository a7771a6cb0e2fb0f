"""The command line: `cmlekit compare`, `cmlekit diagnose`, and with no command the NLSY demo."""

import argparse
import io
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import cmlekit as ck
from cmlekit.assemble.settings import METHODS
from cmlekit.estimate.families import FAMILIES
from cmlekit.read.files import replacing, write_csv

PLOT_TYPES = (".png", ".pdf", ".svg")
TABLE_TYPES = (".csv", ".md", ".tex", ".txt")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"cmlekit: error: {message}. See {self.prog} --help.\n")


def _ending_in(*suffixes: str) -> Callable[[str], Path]:
    def convert(text: str) -> Path:
        if Path(text).suffix.lower() not in suffixes:
            raise argparse.ArgumentTypeError(f"{text!r} must end in one of {' '.join(suffixes)}")
        return Path(text)

    return convert


def _drift(text: str) -> float | str:
    return text if text == "auto" else float(text)


def _parser() -> _Parser:
    parser = _Parser(
        prog="cmlekit",
        description=ck.__doc__,
        epilog="With no command, it runs the NLSY example and saves nlsy_forest.png.",
    )
    parser.add_argument("--version", action="version", version=f"cmlekit {ck.__version__}")
    commands = parser.add_subparsers(dest="command")
    for name, purpose, picture, saved in (
        ("compare", "fit each form of summary", "the forest plot", (".nc",)),
        ("diagnose", "check whether the fit can be trusted", "the predictive check", ()),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".")
        add, types = command.add_argument, (*TABLE_TYPES, *saved)
        add(
            "data", metavar="DATA", help="the individual rows: CSV, xlsx, Stata, SPSS, SAS, Parquet"
        )
        add("summaries", metavar="SUMMARIES", help="the table with one row per published number")
        add("--formula", required=True, help="the model, such as 'y ~ x1 + x2'")
        add(
            "--shift",
            action="append",
            metavar="[STUDY=]TERMS",
            help="the log density ratio, for every study or one; may be repeated",
        )
        add("--family", choices=FAMILIES, default="gaussian")
        add("--method", choices=METHODS, default="one-step")
        add("--moments", choices=("model", "empirical"), default="model")
        add("--drift", type=_drift, default="auto", help="with --method robust: auto, or a number")
        for column in ("weights", "cluster", "strata"):
            add(f"--{column}", metavar="COLUMN", help=f"the {column} of the rows' sampling design")
        add(
            "--shared",
            action="append",
            metavar="STUDY[=COLUMN] | A,B=COUNT",
            help="our rows that are in a study, or people in two studies; may be repeated",
        )
        add("--form", action="append", help="use only this form; may be repeated")
        add("--encoding", help="of both files, where it cannot be detected")
        add(
            "--decimal",
            choices=".,",
            metavar="MARK",
            help="the decimal mark of both files, where it is ambiguous",
        )
        add("--sheet", help="the sheet of DATA, in a workbook with several")
        add(
            "--plot",
            type=_ending_in(*PLOT_TYPES),
            metavar="FILE",
            help=f"save {picture}: {' '.join(PLOT_TYPES)}",
        )
        add(
            "--out",
            type=_ending_in(*types),
            metavar="FILE",
            help=f"save the table: {' '.join(types)}",
        )
    return parser


def _shared(given: Sequence[str], studies: Sequence[str]) -> dict[Any, Any]:
    shared: dict[Any, Any] = {}
    for text in given:
        who, _, value = (part.strip() for part in text.partition("="))
        if who not in studies and "," in who:
            shared[tuple(name.strip() for name in who.split(","))] = (
                int(value) if value.isdecimal() else value
            )
        else:
            shared[who] = value or True
    return shared


def _shifts(given: Sequence[str], studies: Sequence[str]) -> dict[str, str]:
    terms: dict[str, list[str]] = {study: [] for study in studies}
    for text in given:
        study, equals, formula = (part.strip() for part in text.partition("="))
        if equals and "(" not in study and "`" not in study and study not in terms:
            raise ck.CMLEError(f"--shift names no study {study!r}. The studies are {studies}.")
        for each in [study] if equals and study in terms else studies:
            terms[each].append(formula if equals and study in terms else text)
    return {study: " + ".join(filter(None, parts)) for study, parts in terms.items() if parts}


def _save_plot(draw: Callable[[], Any], path: Path) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = draw().figure
    with replacing(path) as draft:
        figure.savefig(draft, dpi=200)
    plt.close(figure)


def _save_table(result: ck.Comparison | ck.Diagnostics, path: Path) -> None:
    suffix = path.suffix.lower()
    if isinstance(result, ck.Comparison) and suffix in (".nc", ".csv"):
        (result.save if suffix == ".nc" else result.to_csv)(path)
    elif suffix == ".csv":
        write_csv(result.to_frame().reset_index(), path)
    else:
        render = {".md": result.to_markdown, ".tex": result.to_latex, ".txt": result.summary}
        with replacing(path) as draft:
            draft.write_text(render[suffix](), encoding="utf-8")


def _analyse(options: argparse.Namespace) -> None:
    inputs = [Path(name).expanduser().resolve() for name in (options.data, options.summaries)]
    if options.out and options.out.expanduser().resolve() in inputs:
        raise ck.CMLEError(
            f"--out would overwrite the input {options.out.name}. Choose another name."
        )
    reading = {"encoding": options.encoding, "decimal": options.decimal}
    data = ck.read_table(options.data, sheet=options.sheet, **reading)
    summaries = ck.read_summaries(options.summaries, **reading).select(form=options.form)
    setting = {
        name: getattr(options, name)
        for name in ("family", "method", "moments", "drift", "weights", "cluster", "strata")
    }
    setting["shared"] = _shared(options.shared or [], summaries.studies)
    setting["shift"] = _shifts(options.shift or [], summaries.studies)
    result = getattr(ck, options.command)(options.formula, data, summaries, **setting)
    print(result)
    if options.out:
        _save_table(result, options.out)
    if options.plot:
        _save_plot(
            result.plot_forest if options.command == "compare" else result.plot_predictive,
            options.plot,
        )


def _demo(options: argparse.Namespace) -> None:
    nlsy = ck.datasets.load_nlsy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ck.CMLEWarning)
        comparison = ck.compare(nlsy.formula, nlsy.data, nlsy.summaries, shift=nlsy.shift)
    print(comparison)
    _save_plot(comparison.plot_forest, Path("nlsy_forest.png"))
    print("\nThis is the paper's analysis. A small compatibility p rejects its shift model.")
    print("The forest plot is in nlsy_forest.png. For your own files, see cmlekit --help.")


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # not every console has Greek letters
            stream.reconfigure(errors="replace")
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ck.CMLEWarning)
            (_analyse if options.command else _demo)(options)
    except ck.CMLEError as error:
        print("cmlekit: error:", *str(error).split(), file=sys.stderr)
        return 1
    for warning in caught:
        print("cmlekit: warning:", warning.message, file=sys.stderr)
    return 0
