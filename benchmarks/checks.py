"""Print, as JSON, the seconds that the default checks add to a warm solve of a full workload."""

import json
import sys
from timeit import timeit

from models import BUILDERS

import lifestage

model, params, _ = BUILDERS[sys.argv[1]](lifestage, "full")
times = {None: [], "off": []}
for _ in range(5):
    for level, taken in times.items():
        taken.append(
            timeit(lambda level=level: model.solve(params=params, log_level=level), number=1)
        )
print(json.dumps({"extra": min(times[None]) - min(times["off"])}))
