"""XLA runs a long nest in several calls, so that Ctrl-C is seen between them."""

import jax
import pandas as pd
from scale_models import PARAMS, assert_same_values, saver, starts

from lifestage.kernels import xla


def test_several_calls_give_the_same_results_and_none_calls_back_to_the_host(monkeypatch):
    programs, jit = [], xla.jit_as_written

    def recording(function, **options):
        compiled, calls = jit(function, **options), []
        programs.append(calls)

        def call(*args):
            calls.append("" if calls else jax.jit(function).lower(*args).as_text())
            return compiled(*args)

        return call

    monkeypatch.setattr(xla, "jit_as_written", recording)
    for device in ("CPU", "ACCELERATOR"):
        monkeypatch.setattr(xla, device, xla.CPU._replace(block_entries=500, long_call=20_000))
    model, subjects = saver(23, 2), {**starts(7), "age": [0] * 7}
    found, expected = (
        model.simulate(params=PARAMS, initial_conditions=subjects, seed=0, backend=backend)
        for backend in ("xla", "native")
    )
    assert_same_values(found.period_to_regime_to_V_arr, expected.period_to_regime_to_V_arr, 1e-13)
    pd.testing.assert_frame_equal(found.to_dataframe(), expected.to_dataframe(), rtol=1e-13)
    assert max(map(len, programs)) > 4
    assert not any("callback" in text for calls in programs for text in calls)
