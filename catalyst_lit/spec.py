"""What a model is: the one grammar of methods' names, and the one table of refused combinations."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from catalyst_lit.errors import CatalystError, check_flags, one_of, whole_number
from catalyst_lit.quantizers.base import NotApplicable, find_kind, is_learned, kinds
from catalyst_lit.quantizers.staged.calibration import checked_recall
from catalyst_lit.quantizers.trellis.tables import MAX_BITS, MAX_DIM, check_bits

CATALYST, PCA, AUTO = TRANSFORMS = "catalyst", "pca", "auto"
LSQ, KMEANS = HEADS = "lsq", "kmeans"
TRELLIS, LATTICE, SIGN = "trellis", "lattice", "sign"
DEFAULT_BITS, DEFAULT_RECALL, MAX_CELLS = 64, 0.95, 1 << 20
GRAMMAR = re.compile(
    r"(?:(?P<transform>catalyst|pca)\+)?(?:(?P<head>lsq|kmeans)\+)?(?P<code>[^+@]+)"
    r"(?P<e2e>\+e2e)?(?:\+(?P<decoder>rerank|plain))?"
    r"(?:@(?P<bits>[0-9]{1,9})bits)?(?:@(?P<cells>[0-9]{1,9})cells)?(?:@(?P<stages>[12])stages?)?"
    r"(?:@(?P<recall>0\.[0-9]{1,9})recall)?"
)
USUAL_METHODS = (
    "catalyst+lattice, catalyst+trellis, either with +rerank, pca+trellis, lsq+trellis, "
    "kmeans+trellis, catalyst+lsq+trellis, auto"
)
OWN_QUANTIZER = "a recipe's own quantizer with auto, or with a head or cells after pca"
GIVEN_DOUT = "a given dout with auto, or with a head after pca"
RECALL_WITH_ONE_STAGE = "recall with a code of one stage"
TWO_STAGES_ELSEWHERE = "two stages with a method other than pca+trellis"
COLLECTION_WITH_CODE = "a collection with a method, bits, cells, shards or a search's own settings"
COLLECTION_AS_INDEX = "a collection in the place of an index"
TEXT_WITH_DISTANCE = "a text alone with max_distance or recall"
READ_ONLY_AT_VERSION_1 = "read_only with a collection of format version 1"
LEARNED_WITHOUT_CATALYZER = "a learned quantizer without a catalyzer"
LEARNED_AT_OTHER_BITS = "a learned quantizer with evaluation.bits"
PAIRS_WITH_AUTO = "labelled pairs with auto"
LABELS_WITHOUT_ROWS = "labels with a base that is streamed, or drawn from a larger file"
TOKENS_WITH_CODE = "a multi-vector index with another code, metric or setting of single vectors"
TOKENS_AS_INDEX = "a multi-vector index in the place of an index, or in shards or a collection"
REFUSED = {
    LEARNED_WITHOUT_CATALYZER: (
        "It trains only together with one. Start the method with catalyst+."
    ),
    LEARNED_AT_OTHER_BITS: "Only its own length is trained. Leave out evaluation.bits.",
    PAIRS_WITH_AUTO: (
        "auto chooses by the vectors' own neighbours, which such training gives up. Name a method, "
        "such as catalyst+trellis."
    ),
    LABELS_WITHOUT_ROWS: (
        "Labels name rows of a base that is held whole and in its order. Use dataset=files, with "
        "dataset.learn, dataset.base and dataset.query."
    ),
    "cells with a code other than the trellis": (
        "Only a trellis can follow a centroid, so the other codes cannot code residuals. "
        "Use catalyst+trellis, or plain lists from partition() or --ivf."
    ),
    "a head with a code other than the trellis": (
        "The other codes take only vectors of length 1, which a head does not leave. Use a trellis."
    ),
    "+rerank or +e2e without a catalyzer": (
        "Both belong to a catalyzer's training. Start the method with catalyst+, or leave them out."
    ),
    "auto with a head or another code": "It chooses those itself. Name the method that you want.",
    OWN_QUANTIZER: "Those fit their trellis to the rows themselves. Leave out your quantizer.",
    GIVEN_DOUT: "Such a method chooses dout itself. Leave it out, or use pca+trellis.",
    TWO_STAGES_ELSEWHERE: (
        "Catalyzers and heads gain only at short codes, which need no second stage. "
        "Use pca+trellis or auto."
    ),
    RECALL_WITH_ONE_STAGE: (
        "Only two stages are measured for each recall. Fit with a recall and no method, or search with nprobe."
    ),
    COLLECTION_WITH_CODE: (
        "A collection chooses those for its recall, anew at each fit, and always re-ranks. "
        "Leave it out, or use an index."
    ),
    COLLECTION_AS_INDEX: (
        "Its codes lack its ids and its latest rows, so they cannot be loaded, merged or evaluated "
        "alone. Open it with Collection, or use a command such as upsert, search or export."
    ),
    TEXT_WITH_DISTANCE: "Both are about vectors. Give a query too, or leave them out.",
    READ_ONLY_AT_VERSION_1: "Its filters need converting. Open it once without read_only.",
    TOKENS_WITH_CODE: (
        "MaxSim takes inner products, and runs on local axes, which found the most. "
        "Fit with MultiVectorIndex.fit, and choose only bits, pooling and queries."
    ),
    TOKENS_AS_INDEX: (
        "Its rows are documents of many codes, in one file. Open it with MultiVectorIndex.load, "
        "or use add, upsert, remove, search or info."
    ),
}


def refusal(combination: str, what: object) -> CatalystError:
    return CatalystError(f"{what} is not possible: it has {combination}. {REFUSED[combination]}")


def parts_of(name: Any) -> dict[str, Any] | None:
    """Return the fields of a Spec that a method's name states, unchecked. It is None if it is no such name."""
    if not (found := isinstance(name, str) and GRAMMAR.fullmatch(name)):
        return None
    parts = {
        "transform": found["transform"] or (PCA if found["head"] else None),
        "head": found["head"],
        "code": found["code"],
        "end_to_end": True if found["e2e"] else None,
        "decoder": found["decoder"] and found["decoder"] == "rerank",
        **{size: found[size] and int(found[size]) for size in ("bits", "cells", "stages")},
        "recall": found["recall"] and float(found["recall"]),
    }
    if parts["code"] == AUTO and not parts["transform"]:
        parts |= {"transform": AUTO, "code": TRELLIS}
    return {field: value for field, value in parts.items() if value is not None}


@dataclass(frozen=True)
class Spec:
    """A Spec says what a model is. It is checked when made, and prints as the name that `parse` reads.

    A name is `[catalyst+|pca+][lsq+|kmeans+]CODE[+e2e][+rerank|+plain][@128bits][@1024cells][@2stages][@0.95recall]`,
    with `auto` in the place of the first three. A head without a transform has `pca`.

    Args:
        transform: "catalyst" for a catalyzer, "pca" for principal axes, or "auto" to choose.
        head: what comes before the code: "lsq" for learned codewords, or "kmeans" for local axes.
        code: the kind of a FixedQuantizer: "trellis", "lattice", "sign" or your own.
        bits: that an index stores for a vector. The default is 64, unless `recall` chooses.
        cells: how many inverted lists there are. A code then holds what its cell's centroid leaves.
        decoder: whether a network orders the best results again. With None, a catalyzer gets one
            if that helps on validation.
        end_to_end: train the catalyzer through the code, even if the recipe's loss does not.
        stages: 2 splits a code into a short part that is scanned and a long one for the shortlist.
            With None, a long `pca+trellis` gets 2 if it has cells or over 4 bits a dimension.
        recall: the share of the true ten nearest that a search should find. It needs two stages,
            and chooses the bits and the cells unless they are given.
    """

    transform: str = CATALYST
    head: str | None = None
    code: str = TRELLIS
    bits: Any = None  # an int, unless it is left to `recall`
    cells: int | None = None
    decoder: bool | None = None
    end_to_end: bool = False
    stages: int | None = None
    recall: float | None = None

    def __post_init__(self) -> None:
        one_of("transform", self.transform, TRANSFORMS)
        if self.head is not None:
            one_of("head", self.head, HEADS)
        if not (kind := isinstance(self.code, str) and find_kind(self.code)):
            raise CatalystError(f"code={self.code!r} is unknown: choose from {', '.join(kinds())}.")
        decoder = False if self.decoder is None else self.decoder
        check_flags("spec", decoder=decoder, end_to_end=self.end_to_end)
        if self.recall is not None:
            vars(self)["recall"] = checked_recall(self.recall)
        if self.bits is not None or not self.recall:
            bits = DEFAULT_BITS if self.bits is None else self.bits
            vars(self)["bits"] = whole_number("bits", bits, 1, MAX_BITS)
        if self.cells is not None:
            vars(self)["cells"] = whole_number("cells", self.cells, 1, MAX_CELLS)
        if self.stages is not None:
            vars(self)["stages"] = whole_number("stages", self.stages, 1, 2)
        other_code, no_network = self.code != TRELLIS, self.transform != CATALYST
        for combination, applies in {
            "auto with a head or another code": self.transform == AUTO
            and (self.head or other_code),
            "cells with a code other than the trellis": self.cells and other_code,
            "a head with a code other than the trellis": self.head and other_code,
            "+rerank or +e2e without a catalyzer": no_network and (decoder or self.end_to_end),
            LEARNED_WITHOUT_CATALYZER: no_network and is_learned(kind),
            RECALL_WITH_ONE_STAGE: self.recall and self.stages == 1,
            TWO_STAGES_ELSEWHERE: (self.stages == 2 or self.recall)
            and (other_code or self.head or not no_network),
        }.items():
            if applies:
                raise refusal(combination, self)
        if self.transform == PCA:  # it never has a decoder, so that is not stated
            vars(self)["decoder"] = None
        if not other_code:
            check_bits(MAX_DIM, self.bits or DEFAULT_BITS)
        elif self.bits > kind.max_bits:
            raise NotApplicable(
                f"bits={self.bits} is not possible: a {self.code} code has at most {kind.max_bits}. "
                "Use fewer, or the method catalyst+trellis or pca+trellis."
            )

    @classmethod
    def parse(
        cls,
        name: str | Spec,
        bits: int | None = None,
        cells: int | None = None,
        recall: float | None = None,
    ) -> Spec:
        """Read a Spec from a method's name. The other arguments must not contradict what it states."""
        parts = dict(vars(name)) if isinstance(name, Spec) else parts_of(name)
        if not parts or "transform" not in parts or not find_kind(parts["code"]):
            raise CatalystError(f"method={name!r} is unknown: choose from {USUAL_METHODS}.")
        if (
            isinstance(name, Spec)
            and recall
            and not (bits or name.recall)
            and name.bits == DEFAULT_BITS
        ):
            parts["bits"] = None  # it was only the default
        for size, given in {"bits": bits, "cells": cells, "recall": recall}.items():
            if parts.get(size) is None and given is not None:
                parts[size] = given
            elif given not in (None, parts.get(size)):
                raise CatalystError(
                    f"{size}={given!r} contradicts {name}, which has {parts[size]}. Give only one."
                )
        return cls(**parts)

    @property
    def may_have_network(self) -> bool:
        return self.transform != PCA and not self.recall

    @property
    def method(self) -> str:
        """Return the parts before the decoder, such as "catalyst+trellis"."""
        if self.transform == AUTO:
            return AUTO
        implied = self.head and self.transform == PCA
        return "+".join(filter(None, [None if implied else self.transform, self.head, self.code]))

    def __str__(self) -> str:
        decoder = {True: "+rerank", False: "+plain", None: ""}[self.decoder]
        bits = "" if self.bits == (None if self.recall else DEFAULT_BITS) else f"@{self.bits}bits"
        cells = f"@{self.cells}cells" if self.cells else ""
        stages = {None: "", 1: "@1stage", 2: "@2stages"}[self.stages]
        through, recall = (
            "+e2e" if self.end_to_end else "",
            f"@{self.recall}recall" if self.recall else "",
        )
        return f"{self.method}{through}{decoder}{bits}{cells}{stages}{recall}"
