"""Write docs/tutorial.ipynb from docs/tutorial.md: python scripts/make_notebook.py"""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent.parent / "docs"


def notebook(page: str) -> dict[str, Any]:
    page = re.sub(r" The same steps are in\s+\[a notebook\]\(tutorial.ipynb\)\.", "", page)
    cells: list[dict[str, Any]] = []
    for part in filter(str.strip, re.split(r"(```(?:python|sh)\n.*?```)", page, flags=re.DOTALL)):
        language, _, code = part.removesuffix("```").partition("\n")
        if language in ("```python", "```sh"):
            cell = {"cell_type": "code", "execution_count": None, "outputs": []}
            source = "!" * (language == "```sh") + code.strip()
        else:
            cell, source = {"cell_type": "markdown"}, part.strip()
        cells.append(cell | {"id": f"cell-{len(cells)}", "metadata": {}, "source": source.splitlines(keepends=True)})
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}


if __name__ == "__main__":
    content = notebook((DOCS / "tutorial.md").read_text(encoding="utf-8"))
    (DOCS / "tutorial.ipynb").write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
