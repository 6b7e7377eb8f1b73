"""Run the named sections, or all of them."""

import argparse
import os
import pkgutil
import sys
from importlib import import_module
from pathlib import Path

SHARED = {"__main__", "timing", "machine"}


def main() -> int:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    known = sorted({module.name for module in modules} - SHARED)
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of: {', '.join(known)}")
    parser.add_argument("--device", default="cpu", help="where pyrossm runs; peers use the CPU")
    options = parser.parse_args()
    if unknown := sorted(set(options.sections) - set(known)):
        parser.error(f"there is no section {', '.join(unknown)}; choose from {', '.join(known)}")

    # statsmodels calls NumPy's BLAS on small matrices, where more threads only slow it down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import torch

    from .machine import describe

    try:
        torch.zeros(1, device=options.device).item()
    except (AssertionError, RuntimeError) as error:
        parser.error(f"cannot compute on the device `{options.device}`: {error}")
    print(describe(options.device))
    agreed = True
    for name in options.sections or known:
        print(f"\n## {name}\n", flush=True)
        agreed &= import_module(f"{__package__}.{name}").run(options.device)
    if not agreed:
        print("\nSome answers disagree.", file=sys.stderr)
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
