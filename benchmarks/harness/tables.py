"""Markdown tables."""


def markdown(header: str, rows: list[list[str]]) -> str:
    """`header` holds the column names, separated by bars."""
    names = header.split("|")
    return "\n".join(
        "| " + " | ".join(line) + " |" for line in [names, ["---"] * len(names), *rows]
    )
