"""A user's table whose types survive saving."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd


@dataclass(frozen=True, eq=False)
class TypedTable:
    """Parquet forgets categories unless they are text, so they are kept beside their codes.

    `categories` and `objects` go by the columns' positions.
    """

    cells: pd.DataFrame
    categories: dict[int, tuple[pd.DataFrame, bool]]
    objects: tuple[int, ...]

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "TypedTable":
        cells, categories = frame.copy(), {}
        for place, dtype in enumerate(frame.dtypes):
            if isinstance(dtype, pd.CategoricalDtype):
                categories[place] = dtype.categories.to_frame(index=False), bool(dtype.ordered)
                cells.isetitem(place, frame.iloc[:, place].array.codes.copy())
        is_object = map(pd.api.types.is_object_dtype, frame.dtypes)
        return cls(cells, categories, tuple(place for place, so in enumerate(is_object) if so))

    @cached_property
    def frame(self) -> pd.DataFrame:
        frame = self.cells.copy(deep=False)
        for place, (levels, ordered) in self.categories.items():
            codes, labels = (
                frame.iloc[:, place].to_numpy(),
                pd.Index(levels.iloc[:, 0]).rename(None),
            )
            frame.isetitem(place, pd.Categorical.from_codes(codes, labels, ordered))
        for place in self.objects:
            frame.isetitem(place, frame.iloc[:, place].astype(object))
        return frame
