import numpy as np
import pytest
import torch

from sparse_sgld._engine import selection


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("threads", [1, 2, 3])
def test_reads_and_writes_agree_with_indexing(threads, dtype, monkeypatch):
    monkeypatch.setattr(selection, "THREADED_FROM", 5)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    tensors = [torch.randn(shape).to(dtype) for shape in ((6, 7), (0,), (3,), (5, 4))]
    tensors[3] = tensors[3].t()
    flat = torch.cat([tensor.flatten() for tensor in tensors])
    positions = np.arange(1, 65, 4)
    chosen = selection.Selection(positions, np.array([0, 42, 42, 45, 65]))
    with torch.no_grad():
        assert torch.equal(chosen.read(tensors, torch.float32), flat[positions].float())
        assert not chosen.read([None, *tensors[1:]], torch.float32)[:11].any()
        chosen.write(tensors, torch.arange(16.0))
    flat[positions] = torch.arange(16, dtype=dtype)
    assert torch.equal(torch.cat([tensor.flatten() for tensor in tensors]), flat)
