"""The README and the docs: every example runs, and every number that one quotes is right.

A quote is a number in the comment after `print(...)`. CONTRIBUTING.md gives the rules.
"""

import ast
import importlib
import io
import re
import sys
import tokenize
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsausage as js

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]

ERRORS = 4  # How far a value may be from its quote.
LEAST_ERROR, MOST_ERROR = 1 / 5, 1.5  # The reported error, over the quoted one.
VAGUEST = 0.1  # A quote's error and its rounding, relative to it.

NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
QUOTE = re.compile(rf"({NUMBER}|\b(?:nan|True|False)\b)(?: ± ({NUMBER}))?")


class Printed(NamedTuple):
    value: float | int | bool
    error: float | None


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(text):
    return re.finditer(r"^ *```(\w*)\n(.*?)^ *```", text, re.M | re.S)


def examples(text):
    """Each Python block, padded so that its lines are numbered as on the page."""
    return [
        "\n" * text.count("\n", 0, block.start(2)) + block[2]
        for block in blocks(text)
        if block[1] == "python"
    ]


def numbers_in(argument):
    if isinstance(argument, js.Estimate):
        values, errors = (np.ravel(x).tolist() for x in (argument.value, argument.error))
        return list(map(Printed, values, errors))
    if isinstance(argument, tuple | list):
        return [number for item in argument for number in numbers_in(item)]
    if isinstance(argument, str):
        return []
    return [Printed(x, None) for x in np.ravel(argument).tolist()]


def quotes_in(code):
    """The quotes of each `print`, by the line on which it starts."""
    starts = {
        node.end_lineno: node.lineno
        for node in ast.walk(ast.parse(code))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "print"
    }
    quotes = {}
    for token in tokenize.generate_tokens(io.StringIO(code).readline):
        if token.type == tokenize.COMMENT:
            line, found = token.start[0], QUOTE.findall(token.string.replace("−", "-"))
            if found:
                assert line in starts, f"line {line}: a number that follows no print"
                quotes[starts[line]] = found
    return quotes


def mismatch(printed, text, error_text):
    """What is wrong with one quote, if anything."""
    if text in ("nan", "True", "False") or isinstance(printed.value, int):
        return None if str(printed.value) == text else "it differs"
    quote, rounding = float(text), 10.0 ** Decimal(text).as_tuple().exponent / 2
    stated = float(error_text or 0)
    if max(stated, rounding) > VAGUEST * abs(quote):
        return "the quote is too vague"
    error = stated if printed.error is None else printed.error
    if not error <= (MOST_ERROR * stated or 2 * rounding):
        return "its error is larger"
    if error < LEAST_ERROR * stated:
        return "its error is far smaller"
    # With no error quoted, the digits must be right but for the float's own rounding.
    allowed = rounding + (ERRORS * error if stated else 1e-5 * abs(quote))
    return None if abs(printed.value - quote) <= allowed else "it differs"


def run_examples(text, name="page"):
    """Run a page's examples in order, and check their quotes."""
    calls, quotes, faults = {}, {}, []

    def record(*arguments):
        line = sys._getframe(1).f_lineno
        calls.setdefault(line, []).append(arguments)
        print(f"{name}:{line}:", *arguments)

    namespace = {"print": record}
    for code in examples(text):
        quotes |= quotes_in(code)
        exec(compile(code, name, "exec"), namespace)
    for line, quoted in quotes.items():
        numbers = numbers_in(calls.get(line, []))
        if len(numbers) != len(quoted):
            faults.append(f"line {line} prints {len(numbers)} and quotes {len(quoted)}")
            continue
        for number, quote in zip(numbers, quoted, strict=True):
            if reason := mismatch(number, *quote):
                faults.append(f"line {line} quotes {quote} for {number}: {reason}")
    assert not faults, "\n".join([name, *faults])


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(read(page))], ids=lambda page: page.name
)
@pytest.mark.example
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_each_example_prints_what_it_quotes(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    # The script for several hosts runs as one process. test_devices.py starts two.
    monkeypatch.setattr(sys, "argv", ["run.py", "unused", "0"])
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: None)
    try:
        run_examples(read(page), page.name)
    finally:
        plt.close("all")
    if page.name == "tutorial.md":
        shown = set(re.findall(r"\]\(figures/(.*?)\)", read(page)))
        assert {path.name for path in tmp_path.glob("*.png")} == shown


def page_with(line):
    return f"""```python
import jaxsausage as js
def estimate(value, error):
    return js.Estimate(value, error, js.Status.successful, {{}})
{line}
```"""


@pytest.mark.parametrize(
    "line",
    [
        "print(estimate(1.27, 0.008))  # 1.25 ± 0.01",
        "print(estimate([1.0, -2e-9], [1e-7, 1e-15]))  # 1.000 and −2.000e-9 m³/s",
        "print('slopes', (0.55, 1.4))  # ∂γ/∂A and ∂γ/∂r: 0.51 ± 0.04, 1.39 ± 0.03",
        "print((101, 3), float('nan'), True)  # (101, 3) nan True",
        "print(\n    0.39274,\n)  # 0.3927",
    ],
)
def test_a_right_quote_passes(line):
    run_examples(page_with(line))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("print(estimate(1.25, 0.01))  # 1.30 ± 0.01", "differs"),
        ("print(estimate(1.25, 0.01))  # -1.25 ± 0.01", "differs"),
        ("print(estimate(1.30, 0.05))  # 1.25 ± 0.01", "error is larger"),
        ("print(estimate(1.25, 0.001))  # 1.25 ± 0.01", "far smaller"),
        ("print(estimate(1.25, 0.01))  # 1.250", "error is larger"),
        ("print(estimate(1.25, float('nan')))  # 1.25 ± 0.01", "error is larger"),
        ("print(estimate(1.25, 0.5))  # 1.25 ± 0.5", "too vague"),
        ("print(1.25)  # 1", "too vague"),
        ("print(0.7)  # 0.51 ± 0.04", "differs"),
        ("print(0.3927)  # 0.3928", "differs"),
        ("print(float('nan'))  # 0.3927", "differs"),
        ("print(1.0)  # nan", "differs"),
        ("print(False)  # True", "differs"),
        ("print((100, 3))  # (101, 3)", "differs"),
        ("print(1.25, 2.5)  # 1.25", "prints 2 and quotes 1"),
        ("if False: print(1.25)  # 1.25", "prints 0 and quotes 1"),
        ("rate = 1.25  # near 1.25", "follows no print"),
    ],
)
def test_a_wrong_quote_fails(line, message):
    with pytest.raises(AssertionError, match=message):
        run_examples(page_with(line))


def test_no_code_escapes_under_another_label():
    labels = {block[1] for page in PAGES for block in blocks(read(page))}
    assert {"python"} <= labels <= {"python", "sh", "bibtex", "text"}


def test_the_commands_and_files_that_are_named_exist():
    targets = re.findall(r"^([\w-]+):", read(ROOT / "Makefile"), re.M)
    for page in PAGES:
        text = read(page)
        assert set(re.findall(r"(?:^|`)make ([\w-]+)", text, re.M)) <= set(targets), page
        modules = re.findall(r"python -m experiments\.([\w.]+)", text)
        modules += re.findall(r"`((?:paper|studies)\.\w+)`", text)
        paths = [ROOT / "experiments" / f"{x.replace('.', '/')}.py" for x in modules]
        links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
        paths += [page.parent / link for link in links]
        assert not [path for path in paths if not path.exists()], page


def test_the_readme_links_every_page():
    linked = set(re.findall(r"\]\(([\w/]+\.md)\)", read(ROOT / "README.md")))
    assert linked == {page.relative_to(ROOT).as_posix() for page in PAGES[1:]}


def test_the_reference_lists_every_public_name_and_status():
    reference = read(ROOT / "docs" / "api.md")
    public = {name for name in dir(js) if not name.startswith("_")} | {"plot"}
    assert set(re.findall(r"^::: jaxsausage\.(\w+)", reference, re.M)) == public
    assert "`jaxsausage.__version__`" in reference
    listed = re.findall(r"^\| `Status\.(\w+)`", reference, re.M)
    assert len({js.Status[getattr(js.Status, name)] for name in listed}) == len(js.Status)


def test_the_table_of_constants_is_that_of_the_code():
    row = r"^\| (?:`([\w.]+)` )?\| `(\w+)` \| (\S+) \|.*`(\w+)` \|$"
    rows, module = re.findall(row, read(ROOT / "docs" / "constants.md"), re.M), None
    assert len(rows) > 30
    for source, name, value, experiment in rows:
        module = importlib.import_module(f"jaxsausage.{source}") if source else module
        assert getattr(module, name) == pytest.approx(float(Fraction(value))), name
        assert (ROOT / "experiments" / "validation" / f"{experiment}.py").exists()
