"""Run the code in the tutorial's page, as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

REPOSITORY = Path(__file__).parents[2]
PAGE = REPOSITORY / "docs" / "tutorial.md"

# A block of shell or Python code. If a block of text follows at once, that shows what the code prints.
_STEP = re.compile(r"```(?P<language>sh|python)\n(?P<code>.*?)```\n(?:\n```text\n(?P<printed>.*?)```\n)?", re.DOTALL)
_END_OF_STEP = "<end of step>"


def _script(steps: list[re.Match]) -> str:
    """One shell script for all the steps, since a step depends on the folder that an earlier step moved to."""
    script = ""
    for step in steps:
        if step["language"] == "python":
            script += f"python - <<'END'\n{step['code']}END\n"
        else:
            script += step["code"]
        script += f"echo '{_END_OF_STEP}'\n"
    return script


def run_page(scratch: Path) -> tuple[str, Path]:
    """Run the page's code in the empty folder `scratch`, which stands for the top of the repository.

    Returns the page's text with what the code has now printed, and the folder that holds the results.
    """
    text = PAGE.read_text(encoding="utf-8")
    steps = list(_STEP.finditer(text))
    (scratch / "workflows").symlink_to(REPOSITORY / "workflows")
    results = scratch.resolve() / "output" / "tutorial"

    programs = Path(sys.executable).parent
    environment = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    output = subprocess.check_output(["bash", "-ec", _script(steps)], cwd=scratch, env=environment, text=True)
    outputs = output.replace(f"{results}/", "").split(f"{_END_OF_STEP}\n")[:-1]

    # From the last step back, so that the earlier steps' positions in the text stay right.
    for step, printed in reversed(list(zip(steps, outputs, strict=True))):
        if step["printed"] is not None:
            start, end = step.span("printed")
            text = text[:start] + printed.lstrip("\n") + text[end:]
    return text, results
