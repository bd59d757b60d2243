"""Write the files that are made from the code: `python tools/generate.py`."""

from pathlib import Path

import kaldi_margin
from api_pages import api_pages
from flags_page import flags_page
from keyword_types import keyword_types

ROOT = Path(__file__).resolve().parents[1]


def generated() -> dict[Path, str]:
    pages = api_pages() | {"flags.md": flags_page()}
    files = {ROOT / "docs" / "reference" / name: text for name, text in pages.items()}
    return files | {ROOT / "kaldi_margin" / "keywords.pyi": keyword_types()}


if __name__ == "__main__":
    if (installed := Path(kaldi_margin.__file__).resolve().parents[1]) != ROOT:
        raise SystemExit(f"kaldi_margin comes from {installed}; run `pip install -e .` in {ROOT}")
    for path, text in generated().items():
        path.write_text(text, encoding="utf-8")
        print(path.relative_to(ROOT))
