"""The reference page, from the docstrings of the public interface."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property

import cmlekit as ck
from cmlekit.effects import Effect
from cmlekit.reporting import Reported
from validation.publish import DOCS

HEAD = "# Reference\n\n`make reference` writes this page from the docstrings.\n"


def entry(name: str, member: object, level: str) -> str:
    call = ""
    if inspect.isfunction(member):
        bare = [
            each.replace(annotation=each.empty)
            for each in inspect.signature(member).parameters.values()
            if each.name != "self"
        ]
        call = str(inspect.Signature(bare))
    text = (inspect.getdoc(member) or "").replace("Parameters\n----------\n", "")
    text = re.sub(r"^([\w, ]+) : ", r"- `\1`: ", text, flags=re.MULTILINE)
    return f"{level} `{name}{call}`\n\n{text}\n" if text else f"{level} `{name}{call}`\n"


def members(owner: type, but: type = object) -> Iterator[str]:
    for name, member in inspect.getmembers(owner):
        source = member.fget if isinstance(member, property) else member
        source = member.func if isinstance(member, cached_property) else source
        ours = str(getattr(source, "__module__", "")).startswith("cmlekit")
        if ours and name[0] != "_" and member is not getattr(but, name, None):
            yield entry(f".{name}", member, "###")


def page() -> str:
    public = {name: getattr(ck, name) for name in ck.__all__} | {"Effect": Effect}
    public |= {f"datasets.{name}": getattr(ck.datasets, name) for name in ck.datasets.__all__}
    parts = [entry(name, each, "##") for name, each in public.items() if inspect.isfunction(each)]
    for name, each in public.items():
        if inspect.isclass(each):
            shared = Reported if issubclass(each, Reported) else object
            parts += [entry(name, each, "##"), *members(each, shared)]
    return "\n".join(
        [HEAD, *parts, "## On a fit, a comparison and an effect\n", *members(Reported)]
    )


if __name__ == "__main__":
    (DOCS / "reference.md").write_text(page(), "utf-8")
