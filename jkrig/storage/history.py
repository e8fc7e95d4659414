"""A history holds a study's answers so far, in plain numbers that every later release can read."""

from typing import NamedTuple

import numpy as np

from jkrig.numerics.types import Json
from jkrig.optimize.answer import Answer
from jkrig.optimize.box import Box


class Entry(NamedTuple):
    calls: int
    answer: Answer  # It lacks its surrogate, which holds an n × n factor.

    @staticmethod
    def of(calls: int, answer: Answer) -> "Entry":
        where = {"region": answer.region, "interval": answer.interval}
        return Entry(calls, Answer(answer.x, answer.values, answer.errors, **where))  # type: ignore[arg-type]

    def plain(self) -> Json:
        answer = self.answer
        arrays = {"x": answer.x, "values": answer.values, "errors": answer.errors}
        return {
            name: {"shape": a.shape, "data": a.ravel().tolist()} for name, a in arrays.items()
        } | {
            "region": answer.region and np.array(answer.region).tolist(),
            "interval": answer.interval and np.array(answer.interval).tolist(),
        }

    @staticmethod
    def read(calls: int, plain: Json) -> "Entry":
        x, values, errors = (
            np.reshape(plain[name]["data"], plain[name]["shape"])
            for name in ("x", "values", "errors")
        )
        region = plain["region"] and Box(*np.array(plain["region"]))
        interval = plain["interval"] and tuple(plain["interval"])
        return Entry(calls, Answer(x, values, errors, region=region, interval=interval))
