import os
import subprocess
import sys
import textwrap

import pytest

HEAVY = {"h5py", "numba", "pandas", "plotly", "pyarrow", "rich", "scipy", "typer", "xarray"}
PUBLIC_MODULES = [
    "ages", "certainty_equivalent", "condition", "exceptions", "grids", "koopmans_aggregation",
    "model", "params", "persistence", "phased", "processes", "regime", "result", "solvers",
    "taste_shocks", "transition", "typing",
]  # fmt: skip


@pytest.fixture
def python(tmp_path):
    """Run code in a fresh process that could import another `lcm`, and return what it prints."""
    (tmp_path / "lcm").mkdir()
    for name in ("__init__", "grids", "only_theirs"):
        (tmp_path / "lcm" / f"{name}.py").touch()
    env = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}

    def run(code):
        command = [sys.executable, "-c", textwrap.dedent(code)]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.split("\n")[:-1]

    return run


def test_import_turns_on_64_bit_mode_and_loads_nothing_heavy(python):
    printed = python(f"""
        import sys
        import lifestage
        print(sorted({HEAVY} & set(sys.modules)))
        import jax.numpy as jnp
        print(jnp.asarray(1.0).dtype)
        import lcm
        print(lcm.__name__)
    """)
    assert printed == ["[]", "float64", "lcm"]


def test_a_first_solution_loads_nothing_heavy(python):
    printed = python(f"""
        import sys
        from lifestage.examples.life_cycle import model, params
        print(len(model.solve(params=params)), sorted({HEAVY} & set(sys.modules)))
    """)
    assert printed == ["71 []"]


def test_a_first_solution_loads_no_other_part_of_the_library(python):
    parts = "compat.list_model derivatives estimation results.plots solvers.endogenous stages"
    others = {"jax.extend", *(f"lifestage.{part}" for part in parts.split())}
    printed = python(f"""
        import sys
        from lifestage.examples.life_cycle import model, params
        model.solve(params=params)
        print(sorted({others} & set(sys.modules)))
        import lifestage as ls
        print([x for x in ls.__all__ if x not in dir(ls) or not getattr(ls, x)])
    """)
    assert printed == ["[]", "[]"]


def test_aliases_are_the_very_same_modules(python):
    printed = python(f"""
        import sys
        from importlib import import_module
        import lifestage

        lifestage.compat.install()
        print("lcm" in sys.modules)
        import lcm
        finders = list(sys.meta_path)
        lifestage.compat.install()
        print(lcm is lifestage, finders == sys.meta_path)
        for name in {PUBLIC_MODULES}:
            module = import_module("lcm." + name)
            assert module is import_module("lifestage." + name) is getattr(lcm, name), name
            assert module.__spec__.name == "lifestage." + name
        try:
            import lcm.only_theirs
        except ModuleNotFoundError as error:
            print(error)
    """)
    assert printed == ["False", "True True", "No module named 'lcm.only_theirs'"]


def test_aliases_are_refused_once_another_lcm_is_imported(python):
    message, name = python("""
        import lcm
        from lifestage.compat import install
        try:
            install()
        except ImportError as error:
            print(error)
        import lcm.grids
        print(lcm.grids.__name__)
    """)
    assert "imported already" in message
    assert "before the first `import lcm`" in message
    assert name == "lcm.grids"
