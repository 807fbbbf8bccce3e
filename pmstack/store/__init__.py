"""The saved form of a stack: one netCDF file. `docs/internals.md` describes the format."""

FORMAT = 4
# The attributes of an estimate that are stored as they are: arrays, and details in JSON.
POINTWISE = ("elpd_i", "pareto_k", "mcse_i", "reliable", "r_eff")
DETAILS = ("scheme", "n_draws", "lpd", "can_refit", "beyond_repair")
# The arrays of a refit and of weights that vary, each stored if it is there.
OF_REFITS = ("predictive", "origins", "log_weights")
OF_LOCAL = ("coefficients", "fitted", "average_draws", "held_out", "as_known")
