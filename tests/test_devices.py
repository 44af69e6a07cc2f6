"""The solvers stay on their device, and fit their batches to its memory."""

import gc

import pytest
import torch
from fakes import Syncs, fake
from truth import small

import torchfsim as fs
from torchfsim import devices
from torchfsim.kernels.switch import fusing
from torchfsim.model.bounds import spectra
from torchfsim.model.bounds.spectra import certified_eigenvalues, singular_values
from torchfsim.model.building import paper_chain
from torchfsim.model.scenario import geometry
from torchfsim.runs.execution import sizing, task
from torchfsim.solvers import discrete
from torchfsim.solvers.methods.ao.memory import Memory
from torchfsim.solvers.methods.ao.positions import update_positions
from torchfsim.solvers.problem import Problem
from torchfsim.solvers.solve import solve_batch
from torchfsim.solvers.starts.network import Network
from torchfsim.solvers.starts.state import starting_state


def test_the_harness_catches_mixed_devices_and_host_reads():
    with fake():
        value = torch.ones(3, device="meta")
        for fault in (
            lambda: value + torch.ones(3),
            lambda: value.sum().item(),
            lambda: value[value > 0],
        ):
            with pytest.raises(RuntimeError):
                fault()
    with Syncs() as syncs:
        torch.linalg.inv(torch.eye(2))
    assert syncs.seen == ["_linalg_check_errors"]


@pytest.mark.parametrize(
    "settings",
    [
        *(
            {"solver__method": name, "solver__iterations": 1}
            for name in ("ga", "pso", "zf", "mmse", "mrt", "wmmse", "random")
        ),
        {"surface__mobility": "grouped", "system__users": 3},
        {"surface__mobility": "patch", "surface__phase_bits": 2, "solver__iterations": 20},
        {"surface__mobility": "ports", "solver__iterations": 14},
        {"surface__mobility": "flexible", "channel__link": "far", "channel__estimation_nmse": 0.1},
        {"system__precoding": "per-antenna", "solver__iterations": 12},
        {"solver__order": "PT", "solver__iterations": 12},
        {"surface__atom": "dipole", "surface__phase_bits": 2, "solver__iterations": 20},
        {"solver__objective": "max-min", "solver__csi": "robust", "channel__estimation_nmse": 0.1},
        {"solver__effort": "thorough", "surface__position_step_m": 0.001},
    ],
    ids=str,
)
def test_a_whole_solve_stays_on_its_device_and_never_reads_it(settings):
    config = small(
        **{
            "solver__iterations": 6,
            "solver__generations": 2,
            "surface__columns": 2,
            "surface__rows": 2,
        }
        | settings
    )
    with fake(), Syncs() as syncs:
        result = solve_batch(config, fs.draw_channels(config, device="meta"))
    assert {value.device.type for value in result.tensors().values()} == {"meta"}
    assert syncs.seen == ["_linalg_eigh"] * 3  # the bounds, once, after the search


def test_the_discrete_searches_and_the_network_stay_on_their_device():
    config = small(
        surface__mobility="ports", surface__phase_bits=2, surface__columns=2, surface__rows=1
    )
    network = Network(config, 8, 1, 2).to("meta")
    with fake(), Syncs() as syncs:
        problem = Problem.of(config, fs.draw_channels(config, device="meta"))
        state, stack = starting_state(problem, None), problem.stack(network.layout.double())
        phases, _ = network(stack.to(dtype=torch.float32))

        def score(channel):
            return channel.abs().sum((-2, -1))

        points, _ = discrete.search_ports(problem, state.points, state.phases, score, True)
        levels = discrete.search_phases(stack, state.phases, 2, score, range(2))
    assert {x.device.type for x in (phases, points, levels)} == {"meta"} and syncs.seen == []


def test_the_position_block_stays_on_its_device_and_never_reads_it():
    config = small()
    with fake(), Syncs() as syncs:
        problem = Problem.of(config, fs.draw_channels(config, device="meta"))
        state = starting_state(problem, None)
        state = state.replace(points=state.points.repeat(4, 1, 1, 1))
        memory = Memory.initial(state, config.solver, refit=True)
        state, _ = update_positions(problem, state, memory)
    assert state.points.device.type == "meta" and syncs.seen == []


@pytest.mark.parametrize(
    "settings",
    [
        {
            "system__subcarriers": 2,
            "surface__min_amplitude": 0.5,
            "channel__wavefront": "spherical",
        },
        {"system__user_antennas": 2, "system__listeners": 1, "solver__objective": "secrecy"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_wider_models_read_the_device_only_before_and_after_the_search(settings, monkeypatch):
    monkeypatch.setattr("torchfsim.solvers.methods.joint.ascent._LAST_STEPS", 1)
    monkeypatch.setattr("torchfsim.solvers.methods.joint.ascent._LAST_PENALTIES", (30,))
    seen = []
    for steps in (1, 3):
        config = small(solver__iterations=steps, surface__columns=2, surface__rows=2, **settings)
        with fake(), Syncs() as syncs:
            result = solve_batch(config, fs.draw_channels(config, device="meta"))
        assert {value.device.type for value in result.tensors().values()} == {"meta"}
        seen.append(syncs.seen)
    assert seen[0] == seen[1] and set(seen[0]) == {"_linalg_eigh"}


@pytest.mark.parametrize("method", ["ao", "joint", "ga"])
def test_a_chunks_tensors_are_freed_without_the_garbage_collector(method):
    config = small(solver__method=method, solver__iterations=2, surface__phase_bits=2)
    fs.solve(config)
    gc.collect()
    gc.disable()
    try:
        before = sum(type(item) is torch.Tensor for item in gc.get_objects())
        fs.solve(config)
        assert sum(type(item) is torch.Tensor for item in gc.get_objects()) == before
    finally:
        gc.enable()


@pytest.mark.parametrize("stored", [False, True])
def test_after_running_out_of_memory_the_smaller_batch_is_remembered(monkeypatch, stored):
    config, sizes = small(solver__iterations=0, run__drops=18, run__chunk=11), []
    expected = fs.solve(config)

    def cramped(config, channels, *rest):
        sizes.append(len(channels))
        if len(channels) > limit:
            raise torch.OutOfMemoryError
        return solve_batch(config, channels, *rest)

    monkeypatch.setattr(task, "solve_batch", cramped)
    limit = 5
    with pytest.warns(fs.FsimWarning, match="goes on with 5 drops at a time"):
        result = fs.load_run(fs.run(config)["folder"])[1] if stored else fs.solve(config)
    torch.testing.assert_close(result.sum_rate, expected.sum_rate)
    assert sizes == [11, 5, 5, 1, 5, 2]
    limit = 0
    with pytest.raises(fs.RunError, match="ran out of memory on one drop"):
        fs.solve(config)


def test_auto_picks_cuda_and_chunks_follow_its_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    device, sizes = devices.resolve_device("auto"), []
    for gib in (4, 16):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _, gib=gib: (gib << 30, gib << 30))
        sizes.append(sizing.chunk_size(fs.Config(solver={"method": "joint"}), device))
    assert device.type == "cuda" and sizes[1] == 4 * sizes[0] > 1024


@pytest.mark.parametrize(
    ("capability", "advice"),
    [((7, 0), "CUDA 12.6"), ((6, 0), "CUDA 12.6"), ((8, 9), None), ((13, 0), None)],
)
def test_a_gpu_without_kernels_is_told_which_build_to_install(monkeypatch, capability, advice):
    answers = {"is_available": True, "device_count": 1, "current_device": 0}
    answers["get_arch_list"] = ["sm_75", "sm_80", "sm_86", "sm_90a", "sm_120", "compute_120"]
    answers |= {"get_device_capability": capability, "get_device_name": "Some GPU"}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    if advice is None:
        assert devices.resolve_device("auto").type == "cuda"
    else:
        with pytest.raises(fs.InputError, match=f"no kernels for .*Some GPU.*{advice}"):
            fs.solve(small(run__device="auto"))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        ({"solver.iterations": 0}, 1e-8),
        ({"solver.iterations": 0, "solver.init": "learned"}, 0.02),
        ({"solver.method": "ao", "solver.iterations": 2}, 0.05),
        ({"solver.method": "joint"}, 0.2),
        ({"solver.method": "joint", "surface.phase_bits": 2, "surface.mobility": "ports"}, 0.5),
        ({"solver.method": "ga", "solver.iterations": 1}, 0.2),
    ],
)
def test_cuda_agrees_with_the_cpu(settings, tolerance):
    cpu, cuda = (
        fs.solve(fs.Config(**settings, run={"drops": 32, "device": name}))
        for name in ("cpu", "cuda")
    )
    assert cuda.sum_rate.is_cuda and cuda.ok.all()
    assert cuda.sum_rate.mean().item() == pytest.approx(cpu.sum_rate.mean().item(), abs=tolerance)


@pytest.mark.parametrize("thickness", [0.3, 5, 200])
@pytest.mark.parametrize("layout", ["compact", "spread"])
def test_the_bounds_for_cuda_are_above_the_eigenvalues_and_as_tight(thickness, layout):
    config = fs.Config(surface={"thickness_wavelengths": thickness})
    shake = torch.randn(6, 2, 36, 3, generator=torch.Generator().manual_seed(0))
    points = torch.from_numpy(geometry.grid(config, layout))[:2] + 0.02 * shake
    hop = paper_chain(config).hop.matrix(points[:, 1], points[:, 0])
    hop[0], hop[1] = 0, hop[1, :, :1] * hop[1, :1]
    gram = hop @ hop.mH
    exact, bounds = torch.linalg.eigvalsh(gram).flip(-1)[:, :4], certified_eigenvalues(gram, 4)
    assert (exact <= bounds).all()
    assert (bounds <= exact * 1.0001 + 1e-11 * exact[:, :1] + 1e-99).all()


def test_large_matrices_avoid_the_eigenvalue_routines_of_cuda_or_come_512_at_a_time(monkeypatch):
    shapes = []
    for name in ("eigh", "eigvalsh"):
        routine = getattr(torch.linalg, name)
        monkeypatch.setattr(torch.linalg, name, lambda x, f=routine: shapes.append(x.shape) or f(x))
    with fake():
        for count in (4, 30):
            singular_values(torch.zeros(600, 36, 36, dtype=torch.cdouble, device="meta"), count)
    assert shapes == [(600, 12, 12), (512, 36, 36), (88, 36, 36)]


def test_no_eigenvalue_call_gets_more_matrices_than_cusolver_takes(monkeypatch):
    sizes, eigvalsh = [], torch.linalg.eigvalsh
    monkeypatch.setattr(
        torch.linalg, "eigvalsh", lambda x: sizes.append(x.shape[:-2].numel()) or eigvalsh(x)
    )
    config = small(
        surface__layers=3,
        surface__rows=1,
        channel__waves=1,
        solver__iterations=0,
        solver__method="ao",
    )
    channels = fs.draw_channels(config, 8200)
    with fusing(False):  # as on a GPU
        result = solve_batch(config, channels)
    assert max(sizes) == 8192 and sum(sizes) == 4 * 8200
    torch.testing.assert_close(
        result.layout_bound[-2:], solve_batch(config, channels[-2:]).layout_bound
    )


def test_the_bounds_for_cuda_hold_even_if_the_subspace_iteration_fails(monkeypatch):
    gram = torch.diag(torch.linspace(2, 1, 36, dtype=torch.float64))[None] + 0j
    for entry in (0, 0.01, torch.nan):
        basis = torch.full((1, 36, 12), entry, dtype=gram.dtype)
        monkeypatch.setattr(spectra, "_leading_space", lambda *_, basis=basis: basis)
        assert (certified_eigenvalues(gram, 4) >= gram[0].diagonal().real[:4]).all()
