"""A hook for MkDocs: link each term of the glossary where a page first uses it."""

import re

# A term's pattern, and its heading in the glossary.
TERMS = {
    "elpd": "elpd",
    "k̂": "pareto-k",
    "PSIS": "psis",
    "mcse|Monte Carlo error": "mcse",
    "standard error": "se-and-dse",
    "effective number of parameters": "p",
    "`source`": "source",
    "`gap`|`Stack.gap`": "gap",
    "cross-validated weights": "cross-validated-weights",
    "M-open": "m-open",
    "PIT": "pit",
    "Bayesian bootstrap": "bayesian-bootstrap",
    "[Ll]eave-one-out": "leave-one-out",
    "log score": "log-score",
    "marginal likelihood": "evidence",
    "R-hat": "r-hat",
    "WAIC": "waic",
}
# Code, headings and links, in which no link can stand.
_CLOSED = r"^```[\s\S]*?^```|^#.*|!?\[[^\]]*\]\([^)]*\)|`[^`]*`"


def on_page_markdown(markdown: str, page: object, **_: object) -> str:
    if page.file.src_uri == "glossary.md":
        return markdown
    for term, heading in TERMS.items():
        uses = re.finditer(rf"(?<![\w-])({term})(?![\w-])|{_CLOSED}", markdown, re.MULTILINE)
        if first := next((use for use in uses if use[1]), None):
            link = f"[{first[1]}](glossary.md#{heading})"
            markdown = markdown[: first.start()] + link + markdown[first.end() :]
    return markdown
