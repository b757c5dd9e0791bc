"""Tables that an experiment prints and saves."""

from pathlib import Path


def table(out: Path, name: str, title: str, header, rows, notes=()):
    """Print a Markdown table and save it as out/name.md. Floats get eight digits; pass strings for others."""
    cells = [
        [f"{cell:.8g}" if isinstance(cell, float) else str(cell) for cell in row] for row in [header, *rows]
    ]
    widths = [max(len(row[i]) for row in cells) for i in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)) + " |" for row in cells]
    text = "\n".join([f"## {title}", "", *lines, "", *(f"- {note}" for note in notes)]).rstrip() + "\n"
    print(text, flush=True)
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.md").write_text(text, encoding="utf-8")
