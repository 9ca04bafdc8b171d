"""The earlier reading of a method's name."""

RERANK, END_TO_END = "rerank", "e2e"


def parse_method(method: str) -> tuple[str, str]:
    parts = method.split("+")
    return (parts[0], parts[1]) if len(parts) > 1 else ("", method)


def variant_of(method: str) -> str:
    return "".join(method.split("+")[2:])
