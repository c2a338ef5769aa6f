"""The examples in the manual run, and print what the manual shows."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
END = "--- end of an example ---"
NUMBER = r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?"


def examples(page, language):
    """The code of each block, and the output that the page shows right after it, or ""."""
    pattern = rf"^```{language}\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.M | re.S)


def pages_with(language):
    for page in PAGES:
        needs_dolfinx = page.read_text("utf-8").startswith("<!-- needs: dolfinx -->")
        if examples(page, language):
            yield pytest.param(page, id=page.name, marks=[pytest.mark.dolfinx] * needs_dolfinx)


def outputs(page, language, folder):
    """What each block prints, when all blocks of the page run one after another."""
    codes = [code for code, _ in examples(page, language)]
    if language == "python":
        script = "".join(f"{code}\nprint({END!r}, flush=True)\n" for code in codes)
        (folder / "page.py").write_text(script, "utf-8")
        command = [sys.executable, "page.py"]
    else:
        script = "".join(f"{code}\necho '{END}'\n" for code in codes)
        program = f'cvxrecover() {{ "{sys.executable}" -m cvxrecover "$@"; }}\n'
        command = ["bash", "-ec", program + script]
    done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done.stdout.split(f"{END}\n")[:-1]


def matches(shown, printed):
    """`...` stands for any text. Numbers agree to 2%, or to the last decimal that is shown."""
    pattern = ""
    expected = []
    for token in re.findall(rf"\.\.\.|{NUMBER}|\S", shown):
        if token == "...":
            pattern += ".*?"
        elif re.fullmatch(NUMBER, token):
            pattern += rf"\s*(?<![\d.])({NUMBER})"
            expected.append(token)
        else:
            pattern += r"\s*" + re.escape(token)
    found = re.fullmatch(pattern + r"\s*", printed, re.S)
    if found is None:
        return False
    for text, value in zip(expected, found.groups(), strict=True):
        mantissa, _, exponent = text.partition("e")
        decimals = len(mantissa.partition(".")[2])
        last_digit = 10.0 ** (int(exponent or 0) - decimals) if decimals else 0
        if abs(float(value) - float(text)) > max(0.02 * abs(float(text)), 1.01 * last_digit):
            return False
    return True


def test_the_comparison_tells_outputs_apart():
    assert matches("error 0.31 K ... done", "error  0.318 K\nand more\ndone\n")
    assert not matches("error 0.31 K", "error 0.35 K")
    assert not matches("3 sensors", "4 sensors")
    assert not matches("error 0.31 K", "error 0.31 K and more")


@pytest.mark.parametrize("page", list(pages_with("python")))
def test_the_python_prints_what_is_shown(page, tmp_path):
    pairs = zip(examples(page, "python"), outputs(page, "python", tmp_path), strict=True)
    for (code, shown), printed in pairs:
        assert matches(shown, printed), f"{code}\nprinted:\n{printed}"


@pytest.mark.parametrize("page", list(pages_with("bash")))
def test_the_commands_print_what_is_shown(page, tmp_path):
    pairs = list(zip(examples(page, "bash"), outputs(page, "bash", tmp_path), strict=True))
    assert any(shown for (_, shown), _ in pairs), "the page shows no output of its commands"
    for (code, shown), printed in pairs:
        assert not shown or matches(shown, printed), f"{code}\nprinted:\n{printed}"
