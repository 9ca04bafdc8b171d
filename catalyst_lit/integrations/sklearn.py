"""A scikit-learn transformer for the catalyzer and the codes."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from catalyst_lit.building.fitting import fit
from catalyst_lit.errors import CatalystError, import_extra, one_of, warn, without_warnings
from catalyst_lit.spec import Spec
from catalyst_lit.training.training_data import MIN_ROWS
from catalyst_lit.vectors.arrays import as_floats, map_blocks

import_extra("sklearn", "sklearn", "CatalystEncoder", "scikit-learn")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

OUTPUTS = "decoded", "codes", "vectors"
BLUR = 0.3  # of each column's deviation, for the copies that fill up too few rows


class BadSetting(CatalystError, ValueError):
    """A CatalystError that is also the ValueError which scikit-learn's tools expect."""


class CatalystEncoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A scikit-learn transformer around `fit`. Without `bits`, `method` or `recall`, it fits for a recall of 0.95.

    `transform` gives the vectors that the rows' codes stand for. With output="codes" it gives the
    codes themselves as uint8, and with output="vectors" what the catalyzer or the principal axes make
    of the rows before the code. `inverse_transform` takes any of these, and gives decoded vectors.
    `fit_params` are any other arguments of `fit`.

    After `fit`, `index_` is an empty Index with the model.
    """

    def __init__(
        self,
        bits: int | None = None,
        metric: str = "l2",
        *,
        recall: float | None = None,
        method: str | Spec | None = None,
        output: str = "decoded",
        random_state: Any = 0,
        verbose: bool = False,
        fit_params: dict[str, Any] | None = None,
    ) -> None:
        self.bits, self.metric, self.recall, self.method = bits, metric, recall, method
        self.output, self.random_state, self.verbose = output, random_state, verbose
        self.fit_params = fit_params

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float32"] if self.output != "codes" else []
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        rows = validate_data(self, X, ensure_min_samples=2)
        random = check_random_state(self.random_state)
        is_seed = isinstance(self.random_state, int | np.integer)
        seed = int(self.random_state if is_seed else random.randint(2**31))
        settings: dict[str, Any] = {"recall": self.recall, "method": self.method, "seed": seed}
        settings |= {"verbose": self.verbose, **(self.fit_params or {})}
        with _as_value_errors():
            one_of("output", self.output, OUTPUTS)
            if len(rows) >= MIN_ROWS:
                self.index_ = fit(rows, self.bits, self.metric, **settings)
            else:
                warn(
                    f"A fit needs {MIN_ROWS} rows and has {len(rows)}, so it also learns from blurred "
                    "copies of them. Give more rows for better codes."
                )
                with without_warnings():  # they would be about the copies
                    self.index_ = fit(_filled_up(rows, random), self.bits, self.metric, **settings)
        model = self.index_.model
        # Without a decoder, a catalyzer's codes stand for points on its sphere.
        origin = np.zeros((1, model.quantizer.dim), np.float32)
        self._decodes = model.decoder is not None or model.front.inverse(origin) is not None
        dims = {"codes": model.quantizer.code_size, "decoded": model.dim * self._decodes}
        self._n_features_out = dims.get(self.output) or model.quantizer.dim
        return self

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        rows, model = validate_data(self, X, reset=False), self.index_.model
        with _as_value_errors():
            if self.output == "vectors":
                return map_blocks(lambda block: model.embed(model.space.stored(block)), rows)
            codes = self.index_.encode(rows)
            if self.output == "codes":
                return codes
            return (
                self.index_.decode(codes) if self._decodes else model.quantizer.reconstruct(codes)
            )

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Decode the codes. A catalyzer needs its decoder for this: let its `method` end in "+rerank"."""
        check_is_fitted(self)
        given, index = check_array(X), self.index_
        with _as_value_errors():
            if self.output == "decoded" and self._decodes:
                return np.array(as_floats(given, "X", index.dim))
            if self.output != "codes":
                quantizer = index.model.quantizer
                return index.decode(quantizer.encode(as_floats(given, "X", quantizer.dim)))
            if not np.array_equal(codes := given.clip(0, 255).astype(np.uint8), given):
                raise BadSetting("X holds other values than bytes. Give what transform returned.")
            return index.decode(codes)


@contextlib.contextmanager
def _as_value_errors() -> Iterator[None]:
    try:
        yield
    except CatalystError as error:
        raise BadSetting(str(error)) from None


def _filled_up(rows: np.ndarray, random: np.random.RandomState) -> np.ndarray:
    copies = rows[np.arange(MIN_ROWS - len(rows)) % len(rows)]
    deviations = rows.std(axis=0)
    noise = random.normal(size=copies.shape) * (deviations if deviations.any() else 1.0)
    return np.vstack([rows, copies + BLUR * noise])
