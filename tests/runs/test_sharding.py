"""States shared out over several devices, and over two processes on the loopback interface."""

import socket

import pytest
from scale_models import PARAMS, assert_same_values, child, saver

import lifestage as ls
from lifestage.exceptions import InvalidParamsError

DEVICES = """
    import jax, warnings
    from pytest import raises
    from lifestage.kernels.planned import PlannedKernels

    seen, run = set(), PlannedKernels.values

    def spy(kernels, *args):
        seen.add((kernels.step.shape, getattr(jax.config.jax_default_device, "id", None)))
        return run(kernels, *args)

    PlannedKernels.values = spy
    model, plain = saver(distributed=True), saver().solve(params=PARAMS)
    for backend in ("xla", "native"):
        seen.clear()
        solution = model.solve(params=PARAMS, backend=backend)
        assert_same_values(solution, plain, 1e-13)
        assert {x for x in seen if x[0] and x[1] is not None} == {((1, 2, 20), k) for k in range(3)}
    shards = solution[0]["alive"].addressable_shards
    assert [(x.device.id, x.data.shape) for x in shards] == [(k, (1, 2, 20)) for k in range(3)]

    # States that move, are continuous, come last or do not divide evenly.
    assert_same_values(model.solve(params=PARAMS, distributed=["wealth", "job"]), plain, 1e-13)
    stationary = saver(n_ages=0, distributed=True)
    found, whole = (stationary.solve(params=PARAMS, distributed=x) for x in (True, False))
    assert_same_values(found, whole, 1e-12)

    path = Path(sys.argv[1], "model.yml")
    path.write_text(SAVING.read_text().replace("EGM", "VFI").replace("horizon: 40", "horizon: 2"))
    files = ls.load(path)
    assert_same_values(files.solve(distributed="z"), files.solve(), 1e-10)
    assert {((2, 301), 2), ((2, 339), 2)} <= seen

    monotone = saver(distributed=True, solver=ls.GridSearch(monotone=True))
    with warnings.catch_warnings(action="error"), raises(UserWarning, match="solved whole"):
        monotone.solve(params=PARAMS)
"""

HOSTS = """
    import jax
    number, folder = int(sys.argv[2]), Path(sys.argv[3])
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address, 2, number, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    from jax._src import distributed, xla_bridge
    from jaxlib import _jax

    # Gloo would listen at the address of the host's name.
    collectives = _jax.make_gloo_tcp_collectives(distributed.global_state.client, "127.0.0.1")
    xla_bridge.register_backend_factory("cpu", lambda: xla_bridge.make_cpu_client(collectives))
    assert (jax.device_count(), jax.local_device_count()) == (2, 1)

    model = saver(distributed=True)
    for backend in ("native", "xla"):
        solution = model.solve(params=PARAMS, backend=backend)
        ls.save_solution(solution, folder / f"{backend}-{number}")
    try:
        model.solve(params={**PARAMS, "rate": 0.01 * number})
    except ls.exceptions.InvalidParamsError as error:
        print("refused:", error, flush=True)

    model.solve(params=PARAMS, checkpoint_dir=folder / "periods")
    (folder / "periods" / f"process-{number}" / f"period-000{number}.h5").unlink()
    resumed = model.solve(params=PARAMS, checkpoint_dir=folder / "periods")
    ls.save_solution(resumed, folder / f"resumed-{number}")
"""


def test_three_devices_each_solve_a_share(tmp_path):
    with child(DEVICES, tmp_path, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="3") as process:
        assert process.wait() == 0


def test_two_processes_find_the_values_of_one(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    env = {"JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1"}
    with (
        child(HOSTS, port, 0, tmp_path, **env) as first,
        child(HOSTS, port, 1, tmp_path, **env) as second,
    ):
        plain = saver().solve(params=PARAMS)
        for process, other in ((first, 1), (second, 0)):
            assert f"process {other} is solving with other parameters" in process.communicate()[0]
            assert process.returncode == 0
    for name in ("native", "xla", "resumed"):
        for number in (0, 1):
            assert_same_values(ls.load_solution(tmp_path / f"{name}-{number}"), plain, 1e-13)


@pytest.mark.parametrize(
    ("option", "words"),
    [("welth", "'welth' is no state.*'wealth'"), (True, "Name the states"), (3, "True, False")],
)
def test_what_names_no_state_is_refused(option, words):
    with pytest.raises(InvalidParamsError, match=words):
        saver().solve(params=PARAMS, distributed=option)
