"""Run the Python blocks of Markdown pages, each page in a namespace of its own."""

import re
import sys
from pathlib import Path

for page in map(Path, sys.argv[1:]):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    if not blocks:
        sys.exit(f"{page} has no Python block.")
    print(f"-- {page.name}", flush=True)
    exec(compile("\n".join(blocks), page.name, "exec"), {"__name__": "__main__"})
