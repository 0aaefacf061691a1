import shutil
import subprocess
import unicodedata

import pytest

from dlcm_cli.output.formats.markup import latex
from dlcm_cli.output.formats.sheet import simple_sheet

# Latin-1 and Latin Extended-A, Romanian, Vietnamese and modern Greek.
BLOCKS = ((0xA1, 0x17F), (0x218, 0x21C), (0x1EA0, 0x1EFA), (0x1A0, 0x1A2), (0x386, 0x3CF))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("preamble", ["", r"\usepackage[T1]{fontenc}"])
def test_pdflatex_prints_greek_and_accented_letters(tmp_path, preamble):
    letters = [chr(code) for block in BLOCKS for code in range(*block) if unicodedata.category(chr(code)) != "Cn"]
    rows = [("".join(letters[first : first + 30]), "1") for first in range(0, len(letters), 30)]
    table = latex(simple_sheet("D\u0105browa H\u1ea3i \u0391\u03b8\u03ae\u03bd\u03b1", ("a", "b"), rows))
    assert "U+" not in table
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}{preamble}\usepackage{{booktabs}}\begin{{document}}{table}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    assert "Missing character" not in (tmp_path / "t.log").read_text(errors="replace")
