"""CVXPY is optional, so its version is not enforced when spinjax is installed without the extra."""

import re

# 1.9.0 canonicalises x ≥ abs(cumsum(t)) wrongly for a parameter t.
OLDEST = 1, 9, 3
_ADVICE = 'spinjax.cvxpy needs the extra spinjax[cvxpy]: pip install ".[cvxpy]" in a clone'


def check() -> None:
    try:
        import cvxpy
    except ImportError as error:
        raise ImportError(_ADVICE) from error
    if tuple(map(int, re.findall(r"\d+", cvxpy.__version__)[:3])) < OLDEST:
        raise ImportError(
            f"CVXPY {cvxpy.__version__} canonicalises some models wrongly, and"
            f" {'.'.join(map(str, OLDEST))} or later is required. {_ADVICE}"
        )
