"""The library's messages name Python's methods and arguments. These are their names in catalyst-index."""

from __future__ import annotations

import re

FLAGS = (
    "bits|cells|dout|epochs|method|metric|nprobe|peers|radius|recall|seed|shortlist|where|workers"
)
START = r"(?<![^\s(])"  # of a word, so that no path or quoted id changes
REWORDINGS = {
    r"upsert\(\)": "`catalyst-index upsert`",
    r"(?:call )?optimize\(recall=([^)]*)\)": r"`catalyst-index optimize --recall \1`",
    r"optimize\(\)": "`catalyst-index optimize`",
    r"call partition\(\) after add\(\)": "give --ivf for plain lists",
    r"(?:call )?fit\((cells|recall)=([^)]*)\)": r"`catalyst-index build --\1 \2`",
    r"search\(recall=([^)]*)\)": r"--recall \1",
    r"Index\.save or ": "",
    r"it, or load with mmap=False": "it",
    r"decoder=False": "--no-decoder",
    r"expected_rows=": "--rows ",
    r"expected_rows\b": "--rows",
    r"rerank_ids \(--rerank-ids\)|rerank_ids\b": "--rerank-ids",
    r"rerank(?=[ ,.](?:\s|[a-z]{2,3} |$))": "--rerank",
    rf"(?:model\.|quantizer\.)?({FLAGS})=\"([\w+]+)\"": r"--\1 \2",
    rf"(?:model\.|quantizer\.)?({FLAGS})=": r"--\1=",
    r"model\.dout": "--dout",
    r"nprobe\b": "--nprobe",
}


def reworded(message: str) -> str:
    for pattern, replacement in REWORDINGS.items():
        message = re.sub(f"{START}(?:{pattern})", replacement, message)
    return message
