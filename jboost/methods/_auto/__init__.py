"""The default method for tables: Gaussian-process regression between the table's breaks.

`_fitting.fit_table` runs the stages of a fit in order:

1. `_pieces` cuts the table at its breaks, which `_flats` and `_breaks` find.
2. `_noise` estimates its white noise from its differences, and `_problem` gathers all that.
3. `_starts` gives the hyperparameters to begin from.
4. `_likelihood` maximises the marginal likelihood from each, and `_search` picks the best.
5. `_artefacts` tells a code's errors from real structure, and `_search` fits again if need be.
6. `_allowances` works out what σ and `valid` must allow for.

The outcome is a `_fit.Fit`. `_fields` turns it into the stored fields of `_method.Auto`, and back.
A fit is then used by `_plan` (multipoles), `_curve` (a function) or `_pooling` (one for a family).
"""

from jboost.methods._auto._method import Auto

__all__ = ["Auto"]
