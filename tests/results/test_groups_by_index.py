"""A Series of groups goes by the index of the initial conditions."""

import pandas as pd

import lifestage as ls
from lifestage.examples import life_cycle


def test_a_series_of_groups_goes_by_its_index():
    people = pd.DataFrame({"regime_name": "retired", "age": 93, "wealth": [1.0, 9.0]}, [5, 3])

    def values(by):
        options = {"model": life_cycle.model, "params": life_cycle.params, "by": by}
        return (
            ls.compare({}, {}, initial_conditions=people, **options).welfare["baseline"].to_dict()
        )

    expected = values(["poor", "rich"])
    assert expected["poor"] < expected["rich"]
    assert values(pd.Series({3: "rich", 5: "poor"})) == expected
    assert values(pd.Series({1: "rich", 0: "poor"}).rename_axis("subject_id")) == expected
