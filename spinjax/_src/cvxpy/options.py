"""The options of the layer and the solver: our own, and those of the solvers that they replace."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from spinjax._src.api.options import Options
from spinjax._src.cvxpy.host import where
from spinjax._src.inputs.arrays import warn
from spinjax._src.inputs.sparse_input import module_of

_OWN = "tol", "rtol", "max_iter", "method", "smoothing", "history", "progress"
_RENAMED = {"max_iters": "max_iter", "verbose": "progress"}
# Other solvers' tolerances are wishes: they answer whether or not those are met. So each is held
# to what a solve reaches reliably, in float64 and in float32. The steps go on beyond that anyway.
_WISHES = {
    "tol": (("eps", "eps_abs", "tol_feas", "tol_gap_abs"), (1e-9, 1e-4)),
    "rtol": (("eps_rel", "tol_gap_rel"), (1e-11, 1e-5)),
}
_DIFFCP = """mode n_jobs_backward n_jobs_forward raise_on_error solve_method warm_start
    warm_starts"""
_SCS = """acceleration_interval acceleration_lookback acceleration_regularization
    acceleration_relaxation acceleration_type_1 adaptive_diag_scale adaptive_scale alpha cudss
    eps_infeas gpu linear_solver log_csv_filename mkl normalize rho_x scale time_limit_secs
    use_indirect write_data_filename"""
_CLARABEL = """chordal_decomposition_compact chordal_decomposition_complete_dual
    chordal_decomposition_enable chordal_decomposition_merge_method direct_kkt_solver
    direct_solve_method dynamic_regularization_delta dynamic_regularization_enable
    dynamic_regularization_eps equilibrate_enable equilibrate_max_iter equilibrate_max_scaling
    equilibrate_min_scaling input_sparse_dropzeros iterative_refinement_abstol
    iterative_refinement_enable iterative_refinement_max_iter iterative_refinement_reltol
    iterative_refinement_stop_ratio linesearch_backtrack_step max_step_fraction max_threads
    min_switch_step_length min_terminate_step_length pardiso_iparm pardiso_verbose presolve_enable
    reduced_tol_feas reduced_tol_gap_abs reduced_tol_gap_rel reduced_tol_infeas_abs
    reduced_tol_infeas_rel reduced_tol_ktratio static_regularization_constant
    static_regularization_enable static_regularization_proportional time_limit tol_infeas_abs
    tol_infeas_rel tol_ktratio"""
_MOREAU = """active_set_settings auto_tune batch_size cudss_ir_steps cudss_pivot_enable device
    device_id diff_method diff_smoothing_mu diff_smoothing_step_factor enable_grad max_lu_nnz solver
    warm_start_no_retry yolo yolo_num_iters"""
_IGNORED = frozenset(f"{_DIFFCP} {_SCS} {_CLARABEL} {_MOREAU}".split())


class Translator:
    """Turns options into ours, and warns once of each that has no meaning here."""

    def __init__(self, warned: Iterable[str] = ()) -> None:
        self.warned = set(warned)

    def ignore(self, *names: str) -> None:
        if new := [name for name in names if name not in self.warned]:
            self.warned.update(new)
            warn(f"spinjax ignores what it has no use for: {', '.join(new)}")

    def __call__(self, options: Mapping[str, Any] | None) -> dict[str, Any]:
        """A tolerance comes with a flag that says whether it is only a wish."""
        given = {_RENAMED.get(name, name): value for name, value in (options or {}).items()}
        if (nested := given.pop("ipm_settings", None)) is not None:  # Moreau's, or its object
            given = dict(nested) | given
        if "elastic" in given:
            raise ValueError(
                "elastic cannot be honoured, since it would relax the rows that CVXPY adds too:"
                " write the soft constraint in the model, with cp.pos"
            )
        found = {name: given.pop(name) for name in _OWN if name in given}
        for name, (others, _) in _WISHES.items():
            wishes = [given.pop(other) for other in others if other in given]
            wishes = [wish for wish in wishes if wish is not None]
            if name in found:
                found[f"{name} is a wish"] = False
            elif wishes:
                least = functools.reduce(lambda a, b: module_of(a, b).minimum(a, b), wishes)
                found |= {name: least, f"{name} is a wish": True}
        if unknown := [name for name in given if name not in _IGNORED]:
            raise ValueError(
                f"the solver option {', '.join(map(repr, unknown))} cannot be honoured: spinjax"
                f" takes {', '.join(_OWN)}, and the settings of Moreau, SCS, Clarabel and diffcp"
            )
        self.ignore(*given)
        return found


def resolved(translated: Mapping[str, Any], dtype: np.dtype) -> Options:
    """For a solve in this precision."""
    options = dict(translated)
    wished = {name: options.pop(f"{name} is a wish", False) for name in _WISHES}
    if wished["tol"] and options.get("rtol") is None:  # or it would shrink with tol
        options["rtol"], wished["rtol"] = 0.0, True
    for name, (_, floors) in _WISHES.items():
        if wished[name]:
            value, floor = options[name], floors[dtype != np.float64]
            options[name] = where((value >= 0) & (value < floor), floor, value)
    return Options(**options)
