"""The server's stream processing: buffers, averages and casts."""

import json
from array import array
from typing import Any

import numpy as np
from google.protobuf.json_format import MessageToDict

from atm_drivers.opx.interpreter import QuaFault
from atm_drivers.opx.interpreter.expressions import BOOL, FIXED, INT, ONE


class Result:
    """One `save` or `save_all`. Its dtype is inferred from the SDK: no real reply was seen."""

    def __init__(self, model: Any, kinds: dict[str, str]) -> None:
        terminal, self.name, *_, source = MessageToDict(model)
        self.single = terminal == "save"
        self._steps: list[list[Any]] = []
        while source[0] != "@re":
            *step, source = source
            known = step[0] == "buffer" or step in (["average"], ["map", ["booleancast"]])
            if not known or isinstance(source, str):
                raise QuaFault(f"the stream processing {step} is not modelled")
            self._steps.insert(0, step)
        if source[1] != "0":
            raise QuaFault("with_timestamps is not modelled")
        self.tag = source[2]
        self._kind = kinds.get(self.tag, INT)
        empty = self._processed(np.zeros(0, np.int64))
        field = ["value", empty.dtype.str, *[_tuple(empty.shape[1:])] * (empty.ndim > 1)]
        self.dtype, self._size = json.dumps([_tuple(field)]), int(np.prod(empty.shape[1:]))

    def count(self, arrived: int) -> int:
        return min(arrived // self._size, 1) if self.single else arrived // self._size

    def read(self, saved: "array[int]", arrived: int, start: int, stop: int) -> tuple[int, bytes]:
        if self._steps or self.single:
            items = self._processed(np.array(saved[:arrived]))
            items = items[-1:] if self.single else items[start:stop]
        else:
            items = self._processed(np.array(saved[start : min(stop, arrived)]))
        return len(items), items.tobytes()

    def _processed(self, items: Any) -> Any:
        items = items / ONE if self._kind == FIXED else items
        items = items.astype(bool) if self._kind == BOOL else items
        for name, *arguments in self._steps:
            if name == "buffer":
                shape = tuple(map(int, arguments))
                size = int(np.prod(shape))
                items = items[: len(items) // size * size].reshape(
                    len(items) // size, *shape, *items.shape[1:]
                )
            elif name == "average":
                items = (np.cumsum(items, axis=0).T / np.arange(1, len(items) + 1)).T
            else:
                items = items.astype(np.int64)
        return items


def _tuple(items: Any) -> dict[str, Any]:
    return {"__tuple__": True, "items": list(items)}
