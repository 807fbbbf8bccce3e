"""The most that pmstack takes. `docs/inputs.md` states these."""

from pmstack.errors import InputError, option

# All subsets of 15 covariates are 32,768 models.
MODELS = 40_000
# For a method that holds an array of models by models.
MODELS_SQUARED = 2_000


def require_models(count: int) -> None:
    if count > MODELS:
        raise InputError(
            f"{count:,} models are more than the limit of {MODELS:,}. A table may be the wrong way "
            "round: it needs a column for each model, and a row for each observation."
        )


def require_few_models(count: int, method: str) -> None:
    if count > MODELS_SQUARED:
        raise InputError(
            f"{method} takes up to {MODELS_SQUARED:,} models, as its cost grows with their square, "
            f"and there are {count:,}. Check that a table is not the wrong way round, or use "
            f"{option('method', 'stacking')}."
        )
