"""``python -m dmrinoise.cli.manuals FOLDER`` rewrites the generated files there."""

import sys
from pathlib import Path

from dmrinoise.cli.manuals import generate

if __name__ == "__main__":
    for name, text in generate().items():
        path = Path(sys.argv[1]) / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
