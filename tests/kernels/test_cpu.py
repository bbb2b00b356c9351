"""The CPU's fused kernels, held to the reference."""

import numba
import numpy as np
import pytest
import torch

from sparse_sgld import _kernels, _threads
from sparse_sgld._chain import store
from sparse_sgld._kernels.cpu import backend, switch
from sparse_sgld._kernels.cpu.arrays import rounded, widened
from sparse_sgld._kernels.table import FORMATS, Table
from tests.helpers import assert_same
from tests.kernels.cases import CASES, assert_same_chain, run


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(backend, "WORK_PER_THREAD", 1)
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


def must_be_fused(method):
    def checked(part):
        assert isinstance(part.backend, backend.Fused)
        method(part)

    return checked


@pytest.mark.parametrize("case", CASES)
def test_it_makes_the_chain_of_the_reference(case, monkeypatch):
    with monkeypatch.context() as patch:  # or a fall-back would be compared with itself
        patch.setattr(store.Part, "update_counts", must_be_fused(store.Part.update_counts))
        ours = run(case, 8, rows=71)
    monkeypatch.setattr(_kernels, "choose", lambda *_: _kernels.Reference)
    monkeypatch.setattr(_kernels.reference, "CHUNK", 7)
    assert_same_chain(ours, run(case, 8, rows=71))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("listed", [0, 2])
def test_the_layout_changes_no_bit(case, listed, monkeypatch):
    usual = run(case, 8, rows=71)
    monkeypatch.setattr(backend, "LIST_BELOW", listed)
    monkeypatch.setattr(backend, "SPREAD_ABOVE", listed)
    assert_same(run(case, 8, rows=71), usual)


@pytest.mark.parametrize("case", CASES)
def test_threads_change_no_bit(case, request, monkeypatch):
    usual = run(case, 8, rows=71)
    request.getfixturevalue("three_threads")
    assert_same(run(case, 8, rows=71), usual)
    monkeypatch.setattr(_threads, "parallel_region", lambda: 0)
    monkeypatch.setattr(backend, "FEW_KEYS", -1)
    assert_same(run(case, 8, rows=71), usual)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_passes_its_self_test(dtype):
    assert _kernels.choose(torch.device("cpu"), dtype) is backend.Fused
    assert _kernels.for_centered(backend.Fused, torch.device("cpu"), dtype) is backend.Centered


@_threads.in_parallel
def note_thread(thread, job, given):
    given[0][job] += 1 + thread


@pytest.mark.usefixtures("three_threads")
def test_each_job_runs_once_and_an_error_arrives():
    note_thread(1000, 2, notes := np.zeros(1000, np.int64))
    assert set(notes) <= {1, 2}
    with pytest.raises(RuntimeError, match="note_thread"):
        note_thread(1001, 2, notes)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_every_16_bit_number_and_every_tie_converts_as_in_torch(dtype):
    @numba.njit
    def convert(bits, values, format):
        return [widened(x, format) for x in bits], [rounded(x, format) for x in values]

    numbers = torch.arange(2**16).to(torch.uint16).view(dtype)
    finite = numbers[numbers.isfinite()].double().sort().values
    between = ((finite[1:] + finite[:-1]) / 2).float()
    values = torch.cat([finite.float(), between, between * (1 + 1e-6), torch.tensor([7e4, -1e30])])
    floats, bits = convert(numbers.view(torch.uint16).numpy(), values.numpy(), FORMATS[dtype])
    torch.testing.assert_close(
        torch.tensor(floats), numbers.float(), rtol=0, atol=0, equal_nan=True
    )
    assert bits == values.to(dtype).view(torch.uint16).tolist()


def test_the_tests_check_bounds():
    with pytest.raises(IndexError):
        switch.narrow(np.zeros(5, np.int64), np.zeros(7, np.int64), (1, 1, 1), False)


def test_the_table_does_not_overflow_where_numpy_chooses_32_bits():
    sizes = np.array([2**31 - 1] * 3, np.int32)
    table = Table(sizes, sizes, 2**14, "f4")
    table.screen(sizes)
    assert table.rows["screened_width"].tolist() == [2**30] * 3
    assert table.keys == 3 * 2**17 * (2**14 + 2)
