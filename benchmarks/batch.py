"""`solve_batch` beside a loop of `solve`: python -m benchmarks.batch [--release PATH] [part ...]

convex     small problems that share an input-convex network of a million weights
ordinary   the same problems on a tanh network of that size, which is not convex
splitting  the same problems on a tanh network of width 32, which is small enough to prove
promotion  10 products with 3 mechanics on `PromotionResponse`, with a context and a budget for each store
retail     50 products on a ReLU demand network, with traits and a budget for each store; rel_gap=1e-3
scaling    time and memory for 1,000 and 10,000 problems read from a generator
"""

import argparse
import gc
import json
import multiprocessing
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

import nnoa
from benchmarks.ordinary.cases import DEEPEST, FEES, SHALLOWEST, TRAITS, Sales, trained
from benchmarks.ordinary.cases import MECHANICS as OPTIONS
from nnoa.nn import PromotionResponse

CONTINUOUS, WHOLE, FEATURES = 3, 3, 8
PRODUCTS, MECHANICS = 10, 3
LAUNCH_NS = 10_000  # what an operation costs the host, however fast the device

Stores = Callable[[int], Iterator[dict[str, Any]]]


class Network(nn.Module):
    """Two hidden layers over the decisions and the context; convex in the decisions if asked."""

    def __init__(self, width: int, convex: bool) -> None:
        super().__init__()
        self.first = nn.Linear(CONTINUOUS + WHOLE + FEATURES, width)
        self.second, self.last = nn.Linear(width, width), nn.Linear(width, 1)
        self.activation = softplus if convex else torch.tanh
        with torch.no_grad():
            self.first.weight.mul_(3)
            if convex:
                self.second.weight.abs_().mul_(2 / width**0.5)
                self.last.weight.abs_()

    def forward(self, x: Tensor, context: Tensor) -> Tensor:
        hidden = self.activation(self.first(torch.cat([x, context], -1)))
        return self.last(self.activation(self.second(hidden)))


def network_problem(width: int, convex: bool) -> tuple[nnoa.Problem, Stores]:
    torch.manual_seed(0)
    problem = nnoa.Problem()
    x = problem.variable("x", CONTINUOUS + WHOLE, -2, 2, integer=np.arange(CONTINUOUS + WHOLE) >= CONTINUOUS)
    context, gain = (
        problem.parameter("context", np.zeros(FEATURES)),
        problem.parameter("gain", np.zeros(x.shape)),
    )
    problem.add(x.sum() <= problem.parameter("budget", 1.0), name="budget")
    problem.minimize(nnoa.call(Network(width, convex), x, context).sum() - gain @ x)

    def stores(count: int) -> Iterator[dict[str, Any]]:
        rng = np.random.default_rng(0)
        for _ in range(count):
            gain = rng.normal(size=x.shape) * (0.5 if convex else 0.01)
            yield {"context": rng.normal(size=FEATURES), "gain": gain, "budget": rng.uniform(-1, 3)}

    return problem, stores


def promotion_problem() -> tuple[nnoa.Problem, Stores]:
    torch.manual_seed(0)
    response, shape = PromotionResponse(FEATURES, margin=0.3, funding=0.5), (PRODUCTS, MECHANICS)
    problem = nnoa.Problem()
    run, discount = problem.binary("run", shape), problem.variable("discount", shape, 0, 0.4)
    context = problem.parameter("context", np.zeros((*shape, FEATURES)))
    price, fees = problem.parameter("price", np.ones(shape)), problem.parameter("fees", np.zeros(shape))
    problem.add(run.sum(1) <= 1)
    problem.add(discount <= 0.4 * run)
    problem.add(discount >= 0.05 * run)
    problem.add(run.sum() <= PRODUCTS // 2)
    spend = nnoa.call(response.spend, discount, context, price)
    problem.add(spend.sum() <= problem.parameter("budget", 1.0), name="budget")
    problem.maximize((nnoa.call(response.profit, discount, context, price, 5.0) - fees * run).sum())

    def stores(count: int) -> Iterator[dict[str, Any]]:
        rng = np.random.default_rng(0)
        for _ in range(count):
            yield {
                "context": rng.normal(size=context.shape),
                "price": rng.uniform(50, 150, (PRODUCTS, 1)).repeat(MECHANICS, 1),
                "fees": rng.uniform(-3, 1, shape),  # a negative fee is a supplier's allowance
                "budget": rng.uniform(10, 40),
            }

    return problem, stores


class StoreSales(Sales):
    def forward(self, discount: Tensor, mechanic: Tensor, traits: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        return self.respond(discount, torch.cat([4 * discount[..., None], mechanic, traits], -1))


def retail_problem(n: int = 50) -> tuple[nnoa.Problem, Stores]:
    sales, problem = StoreSales(trained("retail"), np.random.default_rng([n, 1]), n, 1), nnoa.Problem()
    discount, mechanic = problem.variable("discount", n, 0, DEEPEST), problem.choice("mechanic", OPTIONS, n)
    promoted = 1 - mechanic[:, 0]
    profit, spend = nnoa.call(sales, discount, mechanic, problem.parameter("traits", np.zeros((n, TRAITS))))
    problem.add(mechanic[:, 2].sum() <= n // 10)
    problem.add(mechanic[:, 3].sum() <= n // 20 + 1)
    problem.add(promoted.reshape(-1, 10).sum(axis=1) <= 3)
    problem.add(discount <= DEEPEST * promoted)
    problem.add(discount >= SHALLOWEST * promoted)
    problem.add(spend.sum() <= problem.parameter("budget", 1.0), name="budget")
    problem.maximize(profit.sum() - (mechanic @ FEES).sum())
    turnover = float(sales.usual @ sales.price)

    def stores(count: int) -> Iterator[dict[str, Any]]:
        rng = np.random.default_rng(0)
        for _ in range(count):
            yield {
                "traits": rng.normal(size=(n, TRAITS)).clip(-2, 2),
                "budget": turnover * rng.uniform(0.03, 0.07),
            }

    return problem, stores


class Family(NamedTuple):
    make: Callable[[], tuple[nnoa.Problem, Stores]]
    problems: int
    looped: int  # the first so many are also solved one by one
    profiled: int
    rel_gap: float = 1e-4


FAMILIES = {
    "convex": Family(partial(network_problem, 1000, True), 256, 32, 256),
    "ordinary": Family(partial(network_problem, 1000, False), 16, 4, 8),
    "splitting": Family(partial(network_problem, 32, False), 256, 32, 256, 1e-3),
    "promotion": Family(promotion_problem, 256, 32, 256),
    "retail": Family(retail_problem, 1000, 32, 128, 1e-3),
}


def timed_batch(name: str, count: int, **options: Any) -> tuple[float, Any]:
    """The seconds and the results, after a small batch has paid for imports and master processes."""
    problem, stores = FAMILIES[name].make()
    problem.solve_batch(stores(2), **options, max_iterations=1)
    began = time.perf_counter()
    results = problem.solve_batch(stores(count), rel_gap=FAMILIES[name].rel_gap, **options)
    return time.perf_counter() - began, results


def _released_seconds(checkout: str, name: str, count: int, options: dict[str, Any]) -> float:
    """The same batch in a process that has another checkout's nnoa."""
    program = (
        "import json, sys; checkout, name, count, options = json.loads(sys.argv[1]); "
        "sys.path.insert(0, checkout); import nnoa; sys.path.pop(0); "
        "assert nnoa.__file__.startswith(checkout); "
        "from benchmarks.batch import timed_batch; print(timed_batch(name, count, **options)[0])"
    )
    given = json.dumps([str(Path(checkout).resolve()), name, count, options])
    return float(
        subprocess.check_output([sys.executable, "-c", program, given], cwd=Path(__file__).parents[1])
    )


def compare(name: str, arguments: argparse.Namespace) -> None:
    family, options = FAMILIES[name], {"workers": arguments.workers, "device": arguments.device}
    count, (problem, stores) = arguments.problems or family.problems, family.make()
    own = {"executor": arguments.executor, "dtype": torch.float32 if arguments.float32 else None}
    seconds, together = timed_batch(name, count, **options, **own)
    print(f"{name}: {count / seconds:.2f} problems/s; {together}", flush=True)
    if arguments.release and name in ("convex", "promotion"):
        before = _released_seconds(arguments.release, name, count, options)
        print(
            f"  {before / seconds:.1f} times the release's batch ({count / before:.1f} problems/s)",
            flush=True,
        )
    began, alike = (
        time.perf_counter(),
        {"device": arguments.device, "dtype": own["dtype"], "rel_gap": family.rel_gap},
    )
    singly = [problem.solve(parameters=store, **alike) for store in stores(min(count, family.looped))]
    rate = len(singly) / (time.perf_counter() - began)
    agreeing = sum(map(partial(_agree, rel_gap=family.rel_gap), singly, together))
    print(
        f"  {count / seconds / rate:.1f} times a loop ({rate:.2f} a second); {agreeing}/{len(singly)} agree"
    )
    if arguments.profile:
        some = list(stores(min(count, family.profiled)))
        share, net = tensor_share(lambda: problem.solve_batch(some, workers=1, **alike))
        print(f"  tensor work {share:.0%}, or {net:.0%} less launches: ceiling {1 / (1 - net):.1f} times")


def tensor_share(run: Callable[[], object]) -> tuple[float, float]:
    """The share of a run's time that is inside torch's operations; and that, less launching each."""
    every_thread = torch.profiler._ExperimentalConfig(profile_all_threads=True)  # torch 2.8 and later
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CPU], experimental_config=every_thread
    ) as profile:
        began = time.perf_counter()
        run()
        seconds = time.perf_counter() - began
    events = profile.profiler.kineto_results.events()  # type: ignore[union-attr]
    spans = sorted(
        (event.start_ns(), -event.end_ns()) for event in events if event.name().startswith("aten::")
    )
    lengths, reached = [], 0
    for start, minus_end in spans:
        if start >= reached:  # It is no part of another operation.
            reached = -minus_end
            lengths.append(reached - start)
    return sum(lengths) / 1e9 / seconds, sum(max(length - LAUNCH_NS, 0) for length in lengths) / 1e9 / seconds


def _agree(first: nnoa.Result, second: nnoa.Result, rel_gap: float) -> bool:
    if first.objective is None or second.objective is None or first.status != second.status:
        return first.status == second.status
    close = abs(first.objective - second.objective) <= max(1e-6, rel_gap * abs(first.objective))
    return close and first.convexity == second.convexity


def scaling(arguments: argparse.Namespace) -> None:
    problem, stores = network_problem(64, convex=True)
    options = {"workers": arguments.workers, "device": arguments.device}
    problem.solve_batch(stores(64), **options)
    for count in (arguments.problems or 1000, 10 * (arguments.problems or 1000)):
        resident: list[int] = []
        gc.collect()
        began = time.perf_counter()
        results = problem.solve_batch(_noting_memory(stores(count), resident), **options)
        seconds, size = time.perf_counter() - began, len(pickle.dumps(results))
        print(
            f"scaling: {count} problems in {seconds:.1f} s; peak memory {max(resident) / 1e6:.0f} MB; "
            f"pickled results {size / 1e6:.1f} MB; {results}"
        )


def _noting_memory(stores: Iterator[dict[str, Any]], resident: list[int]) -> Iterator[dict[str, Any]]:
    process = psutil.Process()
    for store in stores:
        resident.append(process.memory_info().rss)
        yield store


def main() -> None:
    parts = {name: partial(compare, name) for name in FAMILIES} | {"scaling": partial(scaling)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--release", metavar="PATH", help="a checkout whose solve_batch to compare with")
    parser.add_argument("--profile", action="store_true", help="also measure the share of tensor work")
    parser.add_argument("--device", help="default: cpu")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--executor", choices=["local", "ray"], default="local")
    parser.add_argument("--problems", type=int, help="default: each part's own")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    for name in arguments.parts or parts:
        # A profile leaves gigabytes behind, which would slow the next part's forks.
        process = multiprocessing.get_context("spawn").Process(target=parts[name], args=(arguments,))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(f"{name} failed")


if __name__ == "__main__":
    main()
