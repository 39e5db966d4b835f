import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn

from nnoa.graph.nodes import UntraceableError
from nnoa.graph.trace import trace
from tests.graph.replays import run

ROW = torch.tensor([[0.5, -1.0, 2.0, 0.25]], dtype=torch.float64)


def fills_columns(x):
    out = x.new_empty(len(x), 4)
    for i in range(4):
        out[:, i] = x[:, i] * x[:, 3 - i]
    return out


def writes_under_an_earlier_view(x):
    out = torch.ones(len(x), 4, dtype=x.dtype)
    view = out[:, 1:]
    out[:, :2] = x[:, :2].exp()
    out[:, 3] += x[:, 0]
    return view * 2


def changes_its_input(x):
    tail = x[:, 2:]
    x.mul_(2).relu_()
    tail.T.add_(1, alpha=3)
    return x


def uses_out(x):
    out, top, place = x.new_empty(0), x.new_empty(0), torch.empty(0, dtype=torch.int64)
    torch.mul(x, x, out=out)
    torch.max(out, 1, keepdim=True, out=(top, place))
    return torch.add(out, top, out=out)


def changes_a_constant_after_use(x):
    array = np.ones(4)
    weight = torch.from_numpy(array)
    first = x * weight
    weight.mul_(2)
    second = first * weight
    array[1] = 5
    return second * weight


def overwrites_with_constants(x):
    y = x.exp()
    y[:, 0], y[:, 2:] = 3, torch.tensor([1.0, 2.0])
    y[:, 3].zero_()
    return y * y[0, 0]


def assigns_through_masks(x):
    y, positive = x.clone(), x > 0
    positive &= x < 1
    y[positive] = 0.5
    y[:, [0, 2]] = x[:, :2]
    return y.masked_fill_(x < -1, 2)


def casts_and_broadcasts_on_writing(x):
    whole = torch.zeros(len(x), 2, dtype=torch.int64)
    whole[:] = 3 * x[:, :1]
    return whole * x[:, 2:]


def changes_shapes_in_place(x):
    y = x.sin()
    y.unsqueeze_(2).transpose_(1, 2)
    return y.squeeze_(1) * x


def swaps_data(x):
    y = x + 1
    y.data = x.cos()
    y.data.mul_(x)
    return y


def uses_strides(x):
    return x.exp().as_strided((len(x), 3, 2), (4, 1, 1)).prod(2)


def differentiates_inside(x):
    with torch.enable_grad():
        z = x.detach().requires_grad_()
        return torch.autograd.grad(z.tanh().sum(), z)[0]


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x**3


@pytest.mark.parametrize(
    "function",
    [
        fills_columns,
        writes_under_an_earlier_view,
        changes_its_input,
        uses_out,
        changes_a_constant_after_use,
        overwrites_with_constants,
        assigns_through_masks,
        casts_and_broadcasts_on_writing,
        changes_shapes_in_place,
        swaps_data,
        uses_strides,
        differentiates_inside,
        Cube.apply,
        torch.vmap(lambda row: torch.outer(row, row).sum(0)),
        lambda x: x.exp().sum(1, keepdim=True).squeeze().reshape(-1, 1),
        lambda x: torch.ones_like(x),
        lambda x: x,
        lambda x: torch.distributions.Normal(x, x.exp()).log_prob(x.sin()),
        lambda x: x[:, torch.tensor([True, False, True, True])] ** 2,
        lambda x: torch.cat([x[:, :0], torch.empty(0), x.exp()], 1),
    ],
)
def test_graph_holds_at_other_points(check, function):
    check(function, 4, slopes=False)


def attention():
    layer = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    return nn.Sequential(nn.Unflatten(1, (3, 4)), layer, nn.Flatten())


def normalised():
    norm = nn.BatchNorm1d(5)
    norm(torch.randn(8, 5))
    return nn.Sequential(nn.Linear(12, 5), nn.ReLU(inplace=True), norm, nn.Dropout(), nn.LayerNorm(5))


def parametrised():
    return nn.Sequential(nn.utils.parametrizations.weight_norm(nn.Linear(12, 3)), nn.PReLU(3))


def convolutional():
    layers = nn.Conv1d(2, 4, 3, padding=1), nn.GroupNorm(2, 4), nn.MaxPool1d(2), nn.LogSigmoid()
    return nn.Sequential(nn.Unflatten(1, (2, 6)), *layers, nn.Flatten())


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.cell = kind(4, 3, batch_first=True)

    def forward(self, x):
        return self.cell(x.view(-1, 3, 4))[0][:, -1]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "make", [attention, normalised, parametrised, convolutional, lambda: Recurrent(nn.GRU)]
)
def test_standard_layers(check, make, dtype):
    torch.manual_seed(0)
    check(make().to(dtype).eval(), 12, dtype=dtype)


def test_lstm(check):
    check(Recurrent(nn.LSTM).double().eval(), 12)


def test_torchscript_that_is_already_optimised(check):
    with warnings.catch_warnings(action="ignore"):
        module = torch.jit.script(normalised().double().eval())
    for _ in range(4):
        module(torch.zeros(1, 12, dtype=torch.float64))
    check(module, 12)


def test_embedding_of_context(check):
    table = nn.Embedding(5, 4).double()
    check(lambda x, store: (table(store) * x).exp(), 4, torch.tensor([0, 3, 1, 4]), exact=True)


def catches_errors(x):
    try:
        return x * x[0, 0].item()
    except Exception:
        return x


def reads_through_a_constant(x):
    buffer = torch.zeros(4, dtype=x.dtype)
    view = buffer[:2]
    buffer.copy_(x[0])
    return x * view.tolist()[0]


def assigns_values_through_a_mask(x):
    x[x > 0] = torch.tensor([1.0, 2.0, 3.0], dtype=x.dtype)
    return x


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x, c: x if x.sum() > 0 else -x, "bool"),
        (lambda x, c: x if c.sum() > 0 else -x, "bool"),
        (lambda x, c: x * float(x[0, 0]), "float"),
        (lambda x, c: x * c.tolist()[0][0], "tolist"),
        (lambda x, c: torch.from_numpy(x.detach().numpy() ** 2), "numpy"),
        (lambda x, c: torch.as_tensor(np.exp(x)), "array"),
        (lambda x, c: torch.from_dlpack(x), "dlpack"),
        (lambda x, c: x + x.data_ptr() % 2, "data_ptr"),
        (lambda x, c: torch.tensor([[x[0, 0], x[0, 1]]]), "tensor"),
        (lambda x, c: torch.Tensor([[x[0, 0], x[0, 1]]]), "float"),
        (lambda x, c: torch.full((1, 1), x[0, 0]), "item"),
        (lambda x, c: x[:, x[0].argmax(), None], "item"),
        (lambda x, c: x * torch.equal(x, c), "equal"),
        (lambda x, c: x.clone().apply_(abs), "apply"),
        (lambda x, c: x.tensor_split(c[0, :1].long(), 1)[0], "tensor_split"),
        (lambda x, c: x[x > 0].sum().reshape(1, 1), "shape"),
        (lambda x, c: x[c > 0].sum().reshape(1, 1), "shape"),
        (lambda x, c: x * len(x.nonzero()), "shape"),
        (lambda x, c: x.unique()[None], "shape"),
        (lambda x, c: x + torch.randn(4), "random"),
        (lambda x, c: nn.functional.dropout(x), "random"),
        (lambda x, c: x.view(torch.int64) * 1.0, "dtype"),
        (lambda x, c: torch.fft.fft(x).real, "complex"),
        (lambda x, c: x / len(x), "number of rows"),
        (lambda x, c: x.squeeze().sum(1), "raised"),
        (lambda x, c: torch.inference_mode()(torch.exp)(x), "inference_mode"),
        (lambda x, c: catches_errors(x), "item"),
        (lambda x, c: reads_through_a_constant(x), "tolist"),
        (lambda x, c: assigns_values_through_a_mask(x), "mask"),
    ],
)
def test_no_fixed_graph(function, cause):
    with pytest.raises(UntraceableError, match=cause), warnings.catch_warnings(action="ignore"):
        trace(function, ROW, [ROW + 1])


def test_detach_keeps_the_true_derivative():
    graph = trace(lambda x: x * x.detach(), ROW)
    u = ROW.clone().requires_grad_()
    run(graph, u)[graph.output.index].sum().backward()
    assert torch.equal(u.grad, 2 * ROW)


def test_only_live_distinct_work_on_inputs_is_kept():
    def function(x, c):
        x.cos()
        return x.exp() * torch.ones(4).cumsum(0) + x.exp() * c.sin()

    graph = trace(function, ROW, [ROW])
    kept = [(node.op.overloadpacket.__name__, node.varies) for node in graph.nodes[2:]]
    assert kept == [("exp", True), ("mul", True), ("sin", False), ("mul", True), ("add", True)]


def test_inputs_are_left_alone_in_inference_mode():
    with torch.inference_mode():
        u = ROW.clone()
        graph = trace(changes_its_input, u)
    assert torch.equal(u, ROW)
    assert run(graph, ROW)[graph.output.index].tolist() == [[1, 0, 7, 3.5]]


def test_threads_each_name_their_own_layers():
    def places(depth):
        net = nn.Sequential(*(nn.Identity() for _ in range(depth)), nn.Sequential(nn.Tanh()))
        return [node.where for node in trace(net, ROW).nodes]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(places, range(20))) == [["", f"{depth}.0 (Tanh)"] for depth in range(20)]


@pytest.mark.skipif(not hasattr(torch.compiler, "set_stance"), reason="needs torch 2.6")
def test_compiled_module(check):
    net = nn.Sequential(nn.Linear(2, 2), nn.Tanh()).double()
    compiled = torch.compile(net, backend="eager", fullgraph=True)
    compiled(ROW[:, :2])
    check(compiled, 2)
