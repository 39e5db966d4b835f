"""The `nnoa` command."""

import argparse
from collections.abc import Callable, Sequence

import nnoa
from nnoa._demo.run import run_demo

_INTERRUPTED = 130  # what shells report after Ctrl-C


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return 0
    try:
        result = run_demo(options.products, options.seed, options.time_limit, options.verbose)
    except KeyboardInterrupt:
        return _INTERRUPTED
    if result.status == "interrupted":
        return _INTERRUPTED
    return 0 if result.success else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("nnoa", description="Mixed-integer optimisation over PyTorch modules.")
    parser.add_argument("--version", action="version", version=f"nnoa {nnoa.__version__}")
    summary = "train a demand network on simulated sales, then plan a week of promotions"
    demo = parser.add_subparsers(dest="command", title="commands").add_parser(
        "demo", help=summary, description=summary, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    demo.add_argument("--products", type=_whole(1, 10_000), default=12, metavar="N", help="products to plan")
    demo.add_argument("--seed", type=_whole(0, 2**32 - 1), default=0, metavar="N", help="seed of the data")
    demo.add_argument("--time-limit", type=_whole(1, 86_400), default=45, metavar="S", help="seconds to plan")
    demo.add_argument("--verbose", action="store_true", help="show the solver's progress")
    return parser


def _whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and low <= int(text) <= high):
            raise argparse.ArgumentTypeError(f"expected a whole number from {low} to {high}, got {text!r}")
        return int(text)

    return parse
