"""Runs every command in the manual whose files are among the real data, and says how each ended."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from study import DATA, Study

FILES = {path.name: path for path in DATA.rglob("*") if path.is_file()}
OUT = Path(__file__).parent / "results" / "manual"


def command(line: str) -> dict[str, Any]:
    words = [str(FILES.get(word, word)) for word in shlex.split(line, comments=True)]
    folder = words[words.index("--out") + 1] if "--out" in words else f"driftscape-{words[0]}"
    shutil.rmtree(OUT / folder, ignore_errors=True)  # or the command would reuse its earlier result
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "driftscape", *words], cwd=OUT, capture_output=True, text=True)
    found = {"command": line[:60], "exit": done.returncode, "seconds": round(time.perf_counter() - began)}
    print(f"\n$ driftscape {line}\n{done.stdout if not done.returncode else done.stderr}", flush=True)
    if done.returncode or words[0] == "inspect":
        return found
    return found | {"converged": json.loads((OUT / folder / "summary.json").read_text(encoding="utf-8"))["converged"]}


def part(page: Path) -> Any:
    def run(study: Study) -> None:
        lines = re.findall(r"^driftscape ([a-z]+ (\S+) .*)$", page.read_text(encoding="utf-8"), re.MULTILINE)
        if cases := [(line,) for line, data in lines if data in FILES]:
            found = study.run(command, cases)
            study.show(page.name, found)
            study.mark("every command wrote its results", not found.exit.any())

    return run


if __name__ == "__main__":
    pages = sorted((Path(__file__).parents[1] / "docs").glob("*.md"))
    Study("manual", __doc__).main({page.stem: part(page) for page in pages})
