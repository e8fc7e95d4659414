"""Adds the pages that live outside docs/ to the manual: the README, notebooks and others."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
_LINKS = {
    r"\]\(docs/": "](",
    r"\]\(\.\./README\.md\)": "](index.md)",
    r"\]\(CONTRIBUTING\.md\)": "](contributing.md)",
    r"\]\(CHANGELOG\.md\)": "](changelog.md)",
    r"\]\(\.\./docs/": "](../",
    r"\]\((?:\.\./)?(notebooks/[\w-]+)\.ipynb\)": r"](\1.md)",
    r"\]\(\.\./studies/": "](studies/",
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {"index.md": ROOT / "README.md", "contributing.md": ROOT / "CONTRIBUTING.md"}
    pages["changelog.md"] = ROOT / "CHANGELOG.md"
    pages |= {path.relative_to(ROOT).as_posix(): path for path in ROOT.glob("studies/*/*.*")}
    for name, path in pages.items():
        if path.is_file():
            files.append(File.generated(config, name, abs_src_path=str(path)))
    for path in ROOT.glob("notebooks/*.ipynb"):
        text = "\n\n".join(_blocks(json.loads(path.read_text(encoding="utf-8"))))
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links are written for the repository, whose folders differ from the site's."""
    for pattern, replacement in _LINKS.items():
        markdown = re.sub(pattern, replacement, markdown)
    return markdown


def _blocks(notebook: dict) -> Iterator[str]:
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        yield f"```python\n{source}\n```" if cell["cell_type"] == "code" else source
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                yield f"![The cell's picture](data:image/png;base64,{data['image/png'].strip()})"
            elif text := "".join(output.get("text") or data.get("text/plain", "")).rstrip():
                yield f"```text\n{text}\n```"
