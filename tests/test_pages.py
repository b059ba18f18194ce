"""Each page's code runs, and prints what the page shows."""

import decimal
import re

import numpy as np
import pytest

from tests.support import PAGES, TOLERANCE

EXAMPLE = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]\d+)?")
SPREADS = "sd", "std. error", "std. deviation"
INTERVAL = "95% MC interval"
# These lines describe the run, which adapts and so can differ between machines.
OF_THE_RUN = re.compile(r"Precision:|Weights:|[\d,]+ replicates")


def words_of(text):
    return NUMBER.sub(" # ", text).split()


def numbers_of(line):
    """Their values, and the units of their last digits."""
    found = [decimal.Decimal(x.replace(",", "")) for x in NUMBER.findall(line)]
    units = [10.0 ** x.as_tuple().exponent for x in found]
    return np.array(found, float), np.array(units)


def allowances(line, header, values):
    """How far two runs may differ in each number, by the errors that they print."""
    allowed, pairs = np.abs(values) / 20, []
    for found in re.finditer("±", line):
        place = len(NUMBER.findall(line[: found.start()]))
        pairs.append((place - 1, place))
    cells = re.split(r"\s{2,}| to ", line.strip())[1:]
    if header and cells and all(map(NUMBER.fullmatch, cells)):
        columns = dict(zip(header, range(-len(cells), 0), strict=False))
        spread = max((values[i] for x, i in columns.items() if x in SPREADS), default=0)
        for name, i in columns.items():
            if name.endswith("%"):  # a tail's quantile has a few times a mean's error
                allowed[i] = spread / 5
            if name.startswith("MC error"):
                ends = [-2, -1] if INTERVAL in columns else []
                pairs += [(place, i) for place in (-len(cells), *ends)]
    for estimate, error in pairs:
        allowed[estimate] = TOLERANCE * 2**0.5 * values[error]
        allowed[error] = 2 * values[error]
    return allowed


def assert_alike(printed, shown):
    assert words_of(printed) == words_of(shown), printed
    header = None
    for new, old in zip(printed.splitlines(), shown.splitlines(), strict=True):
        if OF_THE_RUN.match(old):
            continue
        if "MC error" in old:
            header = re.split(r"\s{2,}", old.strip())
        (values, units), (expected, own) = numbers_of(new), numbers_of(old)
        is_count = (own == 1) & (units == 1)
        allowed = allowances(old, header, expected) + np.maximum(units, own) * ~is_count
        assert np.all(np.abs(values - expected) <= allowed * 1.001), printed


@pytest.mark.parametrize("name", PAGES)
@pytest.mark.slow
@pytest.mark.ci_rows("README", "index", "first_steps", "reference/index")
def test_a_pages_code_prints_what_the_page_shows(name, capsys):
    for code, shown in EXAMPLE.findall(PAGES[name].read_text(encoding="utf-8")):
        if code.startswith("import "):  # any other goes on from the one before
            names = {}
        exec(code, names)
        printed = capsys.readouterr().out
        if shown:
            assert_alike(printed, shown)


TABLE = """\
     mean    sd  2.5%  MC error of mean
a  3.4660  0.93  1.90            0.0007
Log Z -31.310 ± 0.003; 3 of 3 reliable
          mean  MC error of mean     95% MC interval
log Z  -3.0448            0.0002  -3.0452 to -3.0444
"""


def test_another_run_is_alike():
    assert_alike(TABLE.replace("3.4660", "3.4681").replace("310", "305"), TABLE)


@pytest.mark.parametrize(
    "change",
    [
        ("3.4660", "3.4760"),
        ("0.93", "1.03"),
        ("1.90", "1.60"),
        ("0.0007", "0.007"),
        ("310", "410"),
        ("3 of", "2 of"),
        ("mean\n", "median\n"),
        ("3.0448", "3.0468"),
        ("3.0444", "3.0424"),
    ],
)
def test_a_changed_table_is_not_alike(change):
    with pytest.raises(AssertionError):
        assert_alike(TABLE.replace(*change), TABLE)
