"""The checks' verdict in plain words, with the next step."""

from cmlekit.checks.finding import SEVERITY
from cmlekit.checks.report import Report
from cmlekit.errors import listing

# What it means and what to do, with the likeliest root of the others first.
PLAIN = {
    "consistency": (
        "Some published numbers do not fit together, or do not look like our data",
        "Compare them with the paper, and check their units and levels",
    ),
    "hull": (
        "No mix of people like ours could give the published numbers",
        "Check their units and columns, or drop them",
    ),
    "compatibility": (
        "The table and our data disagree by more than chance",
        "Look at plot_predictive() for a miscopied number; if there is none, use method='robust'",
    ),
    "overlap": (
        "Few of our people resemble the study's",
        "Look at the fit's balance(), and prefer a table of people more like ours",
    ),
    "outcome_model": (
        "The model does not describe our own data well enough for this way of borrowing",
        "Use method='robust', or change the model as the check says",
    ),
    "identification": (
        "The table does not show how the two populations differ in every term of the shift",
        "Add the means of those terms, or drop them from the shift",
    ),
    "dimension": (
        "The table has too little to add, or too many numbers for our sample",
        "Change the summaries as the check says",
    ),
    "conditioning": (
        "Some published numbers nearly repeat each other, so their rounding matters",
        "Say how they were rounded, or drop one",
    ),
}
ROBUST_STEPS = {
    "compatibility": "The robust fit has borrowed less. Look at plot_predictive() for a miscopied "
    "number, and at the fit's plot_sensitivity() for whether a conclusion rests on the table",
    "outcome_model": "Change the model as the check says",
}


def advice(report: Report) -> list[str]:
    """The verdict, then what is wrong, then the next step."""
    raised = [name for name in PLAIN if report.findings[name].status != "ok"]
    raised = [
        name for name in raised if not report.findings[name].message.startswith("Not checked")
    ]
    raised.sort(key=lambda name: -SEVERITY.index(report.findings[name].status))
    robust = report.analysis.model.settings.robust
    if not raised:
        step = "report it beside the fit of our rows alone"
        return [
            "No check finds a fault. They cannot see a bias that the table does not show.",
            "Next: "
            f"{step}{', and look at plot_sensitivity()' * (robust and bool(report.summaries))}.",
        ]
    failed = report.findings[raised[0]].status == "fail"
    if robust and raised[0] == "compatibility":
        failed = False  # disagreement is what the robust fit is made for
    said = ["Do not report this fit as it stands." if failed else "Use this fit with care."]
    for name in raised:
        subjects = list(dict.fromkeys(each.subject for each in report.findings[name].culprits))
        said[0] += f" {PLAIN[name][0]}{f' (see {listing(subjects, 3)})' * bool(subjects)}."
    step = (ROBUST_STEPS if robust else {}).get(raised[0], PLAIN[raised[0]][1])
    return [*said, f"Next: {step[0].lower()}{step[1:]}."]
