"""What would fail only on Windows or macOS."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_page_lets_lightning_pick_mps():
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    calls = re.findall(r"(?<!neuralop\.)\bTrainer\(\s*(\w*)", text)
    assert set(calls) == {"accelerator"}


def test_text_files_are_read_and_written_with_a_named_encoding():
    """The default on Windows is cp1252, which has no φ."""
    bare = [
        f"{path.relative_to(ROOT)}:{call.lineno}"
        for folder in ("torchnlk", "tests", "experiments")
        for path in ROOT.glob(f"{folder}/**/*.py")
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(call, ast.Call)
        and (place := {"read_text": 0, "write_text": 1}.get(getattr(call.func, "attr", "")))
        is not None
        and len(call.args) <= place
        and not any(keyword.arg == "encoding" for keyword in call.keywords)
    ]
    assert bare == []
