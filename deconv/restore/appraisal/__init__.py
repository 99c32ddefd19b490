"""How good a fit is: the warnings from its residuals, and the errors of its pixels."""
