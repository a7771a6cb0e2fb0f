"""Synthetic tables in journals' styles, and the damage that a browser's copy does to them."""

import html

import numpy as np

STYLES = {
    "spread": ["{:.1f} ({:.1f})", "{:.1f} ± {:.1f}", "{:.2f} (±{:.2f})"],
    "count": ["{0} ({1:.1f})", "{0} ({1:.0f}%)", "{0} ({1:.1f} %)", "{0}/{2} ({1:.1f})"],
    "quartiles": ["{} ({}–{})", "{} [{}, {}]", "{} ({} to {})"],
    "said": ["label", "note"],
    "size": ["{} (n = {})", "{}\nN={}", "{}\n(n = {})", "row"],
    "levels": ["indent", "flat", "column"],
    "corner": ["", "Characteristic"],
    "test": [True, False],
    "missing": [True, False],
    "paragraphs": [False, False, True],
}


def random_table(rng, style):
    """Rows of (text, row span), the notes, and the true values by (name, group, statistic)."""
    groups = dict(
        zip(
            ["North", "South", "West"],
            rng.integers(30, 900, rng.integers(1, 4)).tolist(),
            strict=False,
        )
    )
    two, truth = style["levels"] == "column", {}

    def row(label, cells, test="0.31"):
        return [*label, *((cell, 1) for cell in cells), *[(test, 1)] * style["test"]]

    def side(text):
        return [(text, 1), *[("", 1)] * two]

    def hint(text):
        return f", {text}" * (style["said"] == "label")

    heads = (
        list(groups)
        if style["size"] == "row"
        else [style["size"].format(*each) for each in groups.items()]
    )
    rows = [row(side(style["corner"]), heads, "P value")]
    rows += [row(side("No. of patients"), map(str, groups.values()), "")] * (style["size"] == "row")
    for name in rng.permutation(["Age", "Weight", "Stay", "Smoker", "Town"]):
        if name in ("Age", "Weight"):
            values = {
                g: (round(rng.uniform(40, 80), 1), round(rng.uniform(5, 20), 1)) for g in groups
            }
            rows.append(
                row(
                    side(name + hint("mean (SD)")),
                    (style["spread"].format(*v) for v in values.values()),
                )
            )
            truth |= {
                (name, g, s): v[i] for g, v in values.items() for i, s in enumerate(["mean", "sd"])
            }
        elif name == "Stay":
            values = {g: np.sort(rng.choice(40, 3, replace=False))[[1, 0, 2]] for g in groups}
            rows.append(
                row(
                    side(name + hint("median (IQR)")),
                    (style["quartiles"].format(*v) for v in values.values()),
                )
            )
            truth |= {
                (name, g, s): v[i]
                for g, v in values.items()
                for i, s in enumerate(["median", "q(0.25)", "q(0.75)"])
            }
        else:
            levels = (
                ["Smoker"]
                if name == "Smoker"
                else ["Small", "Middling", "Large", "Missing"][
                    : 3 + (style["missing"] and "/" not in style["count"])
                ]
            )
            counts = {
                g: rng.multinomial(n, rng.dirichlet([6] * max(len(levels), 2)))
                for g, n in groups.items()
            }
            rows += [row(side(name + hint("n (%)")), [""] * len(groups))] * (
                name == "Town" and not two
            )
            for k, level in enumerate(levels):
                label = side("\u2003" * (style["levels"] == "indent") + level)
                if name == "Smoker" or two:
                    label = (
                        side(name + hint("n (%)"))
                        if name == "Smoker"
                        else [*[(name, len(levels))] * (not k), (level, 1)]
                    )
                rows.append(
                    row(
                        label,
                        (
                            style["count"].format(counts[g][k], 100 * counts[g][k] / n, n)
                            for g, n in groups.items()
                        ),
                        "",
                    )
                )
                truth |= {
                    (level, g, "proportion"): c[k] / c[:3].sum()
                    for g, c in counts.items()
                    if level != "Missing"
                }
    notes = ["Data are mean (SD), median (IQR) or n (%)."] * (style["said"] == "note")
    return rows, notes, truth


def as_html(rows, notes):
    cells = (
        "".join(
            f'<td rowspan="{span}">{html.escape(text).replace(chr(10), "<br>")}</td>'
            for text, span in row
        )
        for row in rows
    )
    return f"<table><tr>{'</tr><tr>'.join(cells)}</tr></table>" + "".join(
        f"<p>{note}</p>" for note in notes
    )


def as_pasted(rows, notes, style):
    """Leading empty cells and spans vanish, and cells with paragraphs get lines of their own."""
    lines = ["\t".join(text for text, _ in row).lstrip("\t") for row in rows]
    if style["paragraphs"] and style["levels"] != "column":
        lines[1:-1] = ["\n".join(filter(None, line.split("\t"))) for line in lines[1:-1]]
    return "\n".join([*lines, *notes]) + "\n"
