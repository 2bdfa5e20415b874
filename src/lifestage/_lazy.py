"""Libraries that are slow to import. Each is imported when one of its names is first used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["h5py", "nx", "pa", "pd", "xr"]


class _Library:
    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(import_module(self.__name__), attribute)

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return import_module, (self.__name__,)


if TYPE_CHECKING:
    import h5py
    import networkx as nx
    import pandas as pd
    import pyarrow as pa
    import xarray as xr
else:
    h5py, nx, pa, pd, xr = map(_Library, ("h5py", "networkx", "pyarrow", "pandas", "xarray"))
