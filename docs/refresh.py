"""Run the tutorial, and put what it prints and draws into the manual: python -m docs.refresh."""

import io
import re
import shutil
import subprocess
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

from PIL import Image, ImageOps

PAGE = Path(__file__).resolve().with_name("tutorial.md")
_BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n.*?^```\n)?", re.M | re.S)
_DOCUMENT = r"\documentclass{article}\pagestyle{empty}\begin{document}\input{table}\end{document}"


def rerun(page: str) -> str:
    """The page with each block's output below it. Its files go to the working directory."""
    names = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        with redirect_stdout(io.StringIO()) as printed:
            exec(block[2], names)
        return block[1] + f"\n```text\n{printed.getvalue()}```\n" * bool(printed.getvalue())

    return _BLOCK.sub(run, page)


def typeset() -> str:
    """Compile ``table.tex`` into ``paper.pdf``, and return the log."""
    Path("paper.tex").write_text(_DOCUMENT, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    return subprocess.run(command, check=True, capture_output=True, errors="replace").stdout


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        page = rerun(PAGE.read_text(encoding="utf-8"))
        typeset()
        subprocess.run(
            ["pdftoppm", "-png", "-r", "150", "-singlefile", "paper.pdf", "table"], check=True
        )
        sheet = Image.open("table.png").convert("L")
        ImageOps.expand(sheet.crop(ImageOps.invert(sheet).getbbox()), 20, 255).save("table.png")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, PAGE.with_name("images"))
    PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
